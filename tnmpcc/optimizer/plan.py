"""The optimizer's result: steps in order, their places in memory, and what they cost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from math import inf
from types import MappingProxyType

import networkx as nx

from ..algebra import Access, Sizes, Space, Tensor
from ..algebra.permutations import Permutation
from ..algebra.spaces import exponent
from ..errors import NetworkError
from .blocks import Blocks
from .polynomials import Polynomial
from .prices import Prices
from .steps import Product, Step

DOUBLE = 8
"""An entry in double precision takes so many bytes."""
SINGLE = 4
"""An entry in single precision takes so many bytes."""


@dataclass(frozen=True)
class Loop:
    """Steps that run once for each block. A step outside any loop has no `blocks`."""

    steps: tuple[Step, ...]
    blocks: Blocks | None = None

    @property
    def span(self) -> range | None:
        """The positions that the loop runs over if it has one index, and else None."""
        return self.blocks.spans[0] if self.blocks and len(self.blocks.spans) == 1 else None

    @property
    def is_reduction(self) -> bool:
        """Whether the loop only adds to scalars, and each thread takes whole blocks of it."""
        return bool(self.blocks and self.blocks.is_reduction)

    @cached_property
    def twins(self) -> dict[Step, list[Step]]:
        """Each product maps to the earlier ones, still in memory, that compute another block of the same tensor.

        On the diagonal, where some of a block's ranges are equal, two of them may compute the same block.
        """
        last_read = {x.tensor: position for position, step in enumerate(self.steps) for x in step.operands}
        twins: dict[Step, list[Step]] = {}
        alike = defaultdict[tuple, list[Step]](list)
        for position, step in enumerate(self.steps):
            if isinstance(step, Product) and step.summed and step.result.tensor in last_read:
                earlier = alike[step.result.indices, step.operands]
                twins[step] = [x for x in earlier if last_read[x.result.tensor] > position]
                earlier.append(step)
        return twins

    @property
    def heading(self) -> str:
        assert self.blocks
        if self.span is not None:
            return f"for each of {self.blocks.count()} slices:"
        mirrored = ", and their mirror images" if self.blocks.symmetric else ""
        return f"for each of {self.blocks.count()} blocks (slices of {len(self.blocks.spans)} indices){mirrored}:"


@dataclass(frozen=True)
class Phase:
    """The loops that run between taking some inputs and giving some outputs."""

    loops: tuple[Loop, ...]
    outputs: tuple[Access, ...] = ()
    requests: tuple[Access, ...] = ()
    """These were asked for. Each equals its output, and gives the order of the returned array's axes."""

    @property
    def steps(self) -> list[Step]:
        return [step for loop in self.loops for step in loop.steps]


@dataclass(frozen=True)
class Ordering:
    """The steps and each phase's outputs as they were ordered, before any were sliced or repeated to fit in memory."""

    steps: tuple[Step, ...] = ()
    outputs: tuple[tuple[Access, ...], ...] = ()


@dataclass(frozen=True)
class Storage:
    """The place of an intermediate in memory, and its layout there."""

    order: Permutation
    """The axes lie in this order, from the largest stride to the smallest."""
    entries: int
    offset: int | None
    """The tensor starts at this entry of the workspace, unless it is hoisted and kept in an array of its own."""
    in_slices: bool
    """Whether only one slice or block of it exists at a time."""
    scratch_offset: int
    """The step that computes this tensor makes its copies at this place in the workspace."""
    scratch_entries: int


@dataclass(frozen=True)
class Plan:
    """The steps that evaluate some equations, with their places in memory. `optimize` makes one, and `print` shows it.

    Attributes:
        sizes (Sizes): Those that it was made for.
    """

    sizes: Sizes
    inputs: Mapping[Tensor, Tensor | Access]
    """Each input maps to the key of its array, which is the tensor itself or the block that was declared for it."""
    constants: frozenset[Tensor]
    streamed: frozenset[Tensor]
    sharded: frozenset[Tensor]
    """These inputs are divided among the workers, along their first axis."""
    hoisted: Phase
    phases: tuple[Phase, ...]
    storage: Mapping[Tensor, Storage]
    workspace_bytes: int
    price: float
    """This is the modelled time of one evaluation, in flops of a large matrix multiplication."""
    prices: Prices = field(default_factory=Prices, repr=False)
    """The plan was chosen by these prices."""
    entry_bytes: int = DOUBLE
    """An entry takes so many bytes. A plan that is made for single precision always runs in it."""
    bulky: float = inf
    """A tensor with this many entries is never whole on one worker."""
    output_parts: int = 0
    """If the outputs stay on the workers, the number of those."""
    spare_bytes: float = 0
    """The plan's cap leaves this much beyond `working_bytes`. The threads of a reduction may take it."""
    ordering: Ordering = field(default_factory=Ordering, repr=False)

    def __post_init__(self) -> None:
        for name in "inputs", "storage":
            object.__setattr__(self, name, MappingProxyType(getattr(self, name)))

    def __reduce__(self) -> tuple:
        values = (getattr(self, x.name) for x in fields(self))
        return Plan, tuple(dict(value) if isinstance(value, Mapping) else value for value in values)

    def shrunk(self, sizes: Mapping[Space, int]) -> Plan:
        """Return the same steps in the same memory, for fewer entries of some spaces that no constant has."""
        if any(size > self.sizes[space] for space, size in sizes.items()):
            raise NetworkError(
                f"a plan for the sizes {self.sizes.by_symbol()} cannot take the larger ones {dict(sizes)}"
            )
        if all(size == self.sizes[space] for space, size in sizes.items()):
            return self
        return replace(self, sizes=self.sizes.changed(sizes))

    def order(self, tensor: Tensor) -> Permutation:
        """Return a tensor's axes, from the largest stride to the smallest."""
        return self.storage[tensor].order if tensor in self.storage else tuple(range(len(tensor.spaces)))

    def scratch_bytes(self, loop: Loop) -> int:
        """Return the memory of a loop's blocks and copies, which each further thread of a reduction needs again."""
        needs: dict[int, int] = {}
        for storage in (self.storage[step.result.tensor] for step in loop.steps):
            needs[storage.scratch_offset] = max(needs.get(storage.scratch_offset, 0), storage.scratch_entries)
            if storage.in_slices and storage.offset is not None:
                needs[storage.offset] = max(needs.get(storage.offset, 0), storage.entries)
        return self.entry_bytes * sum(needs.values())

    @property
    def steps(self) -> list[Step]:
        """The steps of one evaluation."""
        return [step for phase in self.phases for step in phase.steps]

    @property
    def graph(self) -> nx.DiGraph:
        """A networkx `DiGraph`: a node for each tensor, and an edge from each operand to what is computed from it.

        Each node has a `name`, the `step` that computes it (None for an input), that step's `flops`, the `bytes` that
        are held at a time, and the flags `hoisted` and `output`. It is a new graph each time.
        """
        graph = nx.DiGraph()
        steps = {step.result.tensor: step for step in self.hoisted.steps + self.steps}
        graph.add_nodes_from([*self.inputs, *steps])
        graph.add_edges_from((operand.tensor, tensor) for tensor, step in steps.items() for operand in step.operands)
        hoisted = set(self.hoisted.steps)
        outputs = {x.tensor for phase in self.phases for x in phase.outputs}
        for tensor, node in graph.nodes.items():
            step = steps.get(tensor)
            entries = self.storage[tensor].entries if step else self.sizes.volume(tensor.spaces)
            node.update(name=tensor.name, step=step, flops=flop_polynomial([step] if step else [])(self.sizes))
            node.update(bytes=self.entry_bytes * entries, hoisted=step in hoisted, output=tensor in outputs)
        return graph

    @property
    def flops(self) -> int:
        """The floating-point operations of one evaluation. A multiplication and an addition are two."""
        return flop_polynomial(self.steps)(self.sizes)

    @property
    def hoisted_flops(self) -> int:
        """The floating-point operations of the work on constants, which is done once."""
        return flop_polynomial(self.hoisted.steps)(self.sizes)

    @property
    def seconds(self) -> float:
        """The modelled time of one evaluation."""
        return self.price / self.prices.second

    @property
    def input_bytes(self) -> int:
        return self._bytes(tensor for tensor in self.inputs if tensor not in self.streamed)

    @property
    def hoisted_bytes(self) -> int:
        return self.entry_bytes * sum(storage.entries for storage in self.storage.values() if storage.offset is None)

    @property
    def output_bytes(self) -> int:
        entries = sum(self.sizes.volume(output.spaces) for phase in self.phases for output in phase.outputs)
        return DOUBLE * entries // max(self.output_parts, 1)

    @property
    def working_bytes(self) -> int:
        """All that the executor needs: hoisted tensors, workspace and outputs."""
        return self.hoisted_bytes + self.workspace_bytes + self.output_bytes

    @property
    def peak_bytes(self) -> int:
        """The bytes at an evaluation's peak, which are `working_bytes` and the inputs that are in memory."""
        return self.input_bytes + self.working_bytes

    @property
    def time_exponent(self) -> int:
        """The power of the system size in the flops."""
        return flop_polynomial(self.hoisted.steps + self.steps).exponent

    @property
    def memory_exponent(self) -> int:
        """The power of the system size in the largest input or intermediate, counted whole even if it is in slices."""
        return max((exponent(tensor.spaces) for tensor in (*self.inputs, *self.storage)), default=0)

    def _bytes(self, arrays: Iterable[Tensor | Access]) -> int:
        return self.entry_bytes * sum(self.sizes.volume(array.spaces) for array in arrays)

    def __str__(self) -> str:
        lines = []
        titles = ["once", *(f"phase {number}" for number in range(len(self.phases)))]
        for title, phase in zip(titles, (self.hoisted, *self.phases), strict=True):
            lines.append(f"{title}:")
            for loop in phase.loops:
                if loop.blocks:
                    lines.append(f"  {loop.heading}")
                for step in loop.steps:
                    flops = flop_polynomial([step])
                    text = f"    {step}  (over {step.over})" if step.cuts else f"  {step}"
                    lines.append(f"{text:<72} {flops(self.sizes):9.2e}  {flops}")
        return "\n".join(lines)


def flop_polynomial(steps: Iterable[Step]) -> Polynomial:
    terms = ((step.share * count, indices) for step in steps for count, indices in step.flops)
    return Polynomial((count, [index.space for index in indices]) for count, indices in terms)
