"""The records that a method is declared with."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from math import inf
from typing import Any, TypeVar

import numpy as np

from ..algebra import Access, Definition, Space, Tensor
from ..algebra.definitions import dependencies
from ..algebra.spaces import Declared, fresh_indices
from ..algebra.stacking import Stacker
from ..executor import kinds
from ..networks.channels import Channel, Side
from .amplitudes import Amplitudes

Value = TypeVar("Value")
Group = Mapping[Any, Tensor | Access]
"""A group has outputs that belong together, such as the residuals, under the keys by which a solver gets them."""
Phases = Sequence[Sequence[Group]]
Formulations = Mapping[str, Phases]
"""A stage has its outputs in each form of the doubles that it may use, the usual one first."""


class Scope(enum.Enum):
    """The kinds of arrays that a stage can work on."""

    MOLECULE = "the molecule's integrals, for all fragments at once"
    FRAGMENTS = "the amplitudes of all fragments at once, and no integrals"
    FRAGMENT = "one fragment's own Hamiltonian"
    BATH = "the integrals of one fragment's bath"
    OWN_ORBITALS = "integrals in semicanonical orbitals, which are made for this stage alone"


class When(enum.Enum):
    """Which calculations plan a stage."""

    ALWAYS = "all"
    WHOLE_ENERGY = "those that count the energy of all amplitudes"
    LOCAL_ENERGY = "those with the local energy"
    LOCAL_WITHOUT_DOMAIN = "those with the local energy that run on the whole molecule"
    CORRECTION = "those with an exact correction of their factors"
    BATH = "those with a bath"
    NATURAL_BATH = "those with natural orbitals in the bath"
    REQUEST = "those that ask for it, before or after the iterations"


@dataclass(frozen=True)
class Stage:
    """One plan of a calculation: all that the planner, the runners and the reports know of it."""

    name: str
    outputs: Callable[..., Formulations]
    """This takes a `Formulator`. It gives no formulation if the stage does not hold for that method."""
    scope: Scope = Scope.MOLECULE
    when: When = When.ALWAYS
    runs: int = 1
    """The optimizer should expect this many evaluations."""
    runs_if_large: int | None = None
    """The stage runs about this often if the fragment is most of the molecule."""
    on_workers: bool = False
    leaves_outputs: bool = False
    """Whether the stage's outputs stay on the workers, since they are too large to be sent to the client."""
    runs_alone: bool = False
    """No other stage holds any memory meanwhile."""
    interrupts: str = ""
    """The stage runs between the phases of the one with this name, so the two cannot share a workspace."""
    reads_fragment_rows: bool = False
    """Whether the stage reads the fragments' rows of the largest integrals, which are always exact and in memory."""
    hoist_exponent: float = inf
    reported_as: str = ""
    """Cost reports list the stage under this title. Without one they leave it out."""
    own_sizes: Callable[[Mapping[Space, int]], Mapping[Space, int]] | None = None
    own_arrays: Callable[[Mapping[Space, int]], Mapping[Tensor, Any]] | None = None
    """`own_sizes` and `own_arrays` take the sizes, and give the spaces and the constants that no other stage has."""


@dataclass(frozen=True)
class Singles:
    """One kind of single excitations. All of them are kept, and iterated.

    Args:
        tensor: The amplitudes, over an occupied and a virtual space.
        low_level: The residual that the environment's singles make zero.
        high_level: The residual that the fragment's singles make zero.
    """

    tensor: Tensor
    low_level: Definition
    high_level: Definition


@dataclass(frozen=True)
class Doubles:
    """One kind of double excitations. Only each fragment's own are kept; the others follow from a formula.

    The environment's doubles solve `source + 𝓛 t = 0`, where 𝓛 applies the method's `fock` to each index.

    Args:
        tensor: The amplitudes, over two occupied and two virtual spaces.
        source: What drives the environment's doubles. Of all doubles it may read only the fragments' own.
        formula: Their solution in the eigenvectors of `fock`, such as `tnmpcc.networks.t2_eigen`.
        high_level: The residual that the fragment's doubles make zero.
    """

    tensor: Tensor
    source: Definition
    formula: Definition
    high_level: Definition


@dataclass(eq=False)
class ExactProducts(Declared):
    """A method's way of making up for the error of factorized blocks, with passes over the integrals."""

    blocks: tuple[str, ...]
    constants: tuple[Tensor, ...]
    vector: Definition
    """A pass needs this vector beside the singles."""
    rewrite: Callable[[Sequence[Definition]], list[Definition]]
    """This puts the `constants` into equations."""
    arrays: Callable[..., Mapping[Tensor, Any]]
    """This computes the `constants` at given singles, in one pass."""


class _made_once(cached_property[Value]):
    """A cached property whose value is the same object in all threads, as tensors are told apart by identity."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


@dataclass(frozen=True, eq=False, repr=False)
class Method(Declared):
    """A high level in the fragments and a low level around them, as equations. Pass it to `MPCC` as `method`.

    Args:
        name: For the log and for checkpoints.
        channels: The orbital spaces, with the blocks of f and J on them: `[CLOSED_SHELL]`, or `[SPIN_ORBITALS]` for
            open shells. MPCC derives the alpha and beta blocks of such a method.
        amplitudes: Its `Singles` and `Doubles`.
        fock: For each orbital space, the symmetric matrix that gives the doubles' denominators.
        energy: The correlation energy.
        stages: What is planned and run: `STAGES`, or `OPEN_SHELL_STAGES`.
        dressed: For blocks of f and J, what takes their place in a fragment's own problem. By default they stay bare.
        correction: The exact correction of factors. Only the stock methods have one.
        energy_matrix: A matrix over the occupied orbitals whose trace is the energy, for `energy="local"`. By default
            each term of the energy leaves its first sum over an occupied index open.
        opposite_spins: For the energy and its matrix, the terms of the pairs with opposite spins, if they are known.

    Examples:
        >>> from tnmpcc.methods import CCSD
        >>> [x.tensor.name for x in CCSD.amplitudes], CCSD.energy.name
        (['t1', 't2'], 'correlation_energy')
    """

    name: str
    channels: Sequence[Channel]
    amplitudes: Sequence[Singles | Doubles]
    fock: Mapping[Space, Tensor]
    energy: Definition
    stages: Sequence[Stage]
    dressed: Mapping[Tensor, Tensor] = field(default_factory=dict)
    correction: ExactProducts | None = None
    energy_matrix: Definition | tuple[Definition, ...] | None = None
    opposite_spins: Mapping[Tensor, Definition] = field(default_factory=dict)

    def __repr__(self) -> str:
        return str(self.name)

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without what is derived from the channels, which keep their identity."""
        return {x.name: getattr(self, x.name) for x in fields(self)}

    @cached_property
    def singles(self) -> dict[str, Singles]:
        return {x.tensor.name: x for x in self.amplitudes if isinstance(x, Singles)}

    @cached_property
    def doubles(self) -> dict[str, Doubles]:
        return {x.tensor.name: x for x in self.amplitudes if isinstance(x, Doubles)}

    @cached_property
    def tensors(self) -> dict[str, Tensor]:
        """The amplitudes, by the names of their blocks."""
        return {x.tensor.name: x.tensor for x in self.amplitudes}

    @cached_property
    def sides(self) -> dict[Space, Side]:
        """The occupied and virtual sides of all channels, each under its whole space."""
        return {side.whole: side for channel in self.channels for side in channel.sides}

    @property
    def energy_matrices(self) -> tuple[Definition, ...]:
        """The energy's matrix for each channel, or none at all."""
        matrix = self.energy_matrix
        return matrix if isinstance(matrix, tuple) else (matrix,) if matrix else ()

    @property
    def auxiliary(self) -> Space:
        return self.channels[0].mixed_pairs.spaces[0]

    @property
    def quadrature(self) -> Space:
        return self.channels[0].occupied.decays.spaces[0]

    @cached_property
    def virtual_pairs(self) -> list[Tensor]:
        """The largest integrals of each channel."""
        return [channel.virtual_pairs for channel in self.channels]

    @cached_property
    def fragment_rows(self) -> list[Access]:
        return [channel.fragment_rows for channel in self.channels]

    @cached_property
    def fock_blocks(self) -> dict[str, Tensor]:
        return {name: tensor for channel in self.channels for name, tensor in channel.fock.items()}

    @cached_property
    def bare_fock(self) -> dict[Space, Tensor]:
        """The block of f within each side."""
        return {space: self.fock_blocks[2 * side.key] for space, side in self.sides.items()}

    @cached_property
    def integrals(self) -> dict[str, Tensor]:
        return {name: tensor for channel in self.channels for name, tensor in channel.integrals.items()}

    @cached_property
    def bare(self) -> list[Tensor]:
        """All blocks of f and J."""
        return [x for y in self.channels for x in (*y.fock.values(), *y.integrals.values(), *y.transposes)]

    @cached_property
    def stage(self) -> dict[str, Stage]:
        """The method's stages, each under its name."""
        return {stage.name: stage for stage in self.stages}

    def in_fragments(self, tensor: Tensor) -> Access:
        """Return the part of a tensor that has all its orbitals in the fragments."""
        return tensor.at(fresh_indices(self.sides[x].fragments if x in self.sides else x for x in tensor.spaces))

    def _fragment_input(self, name: str, like: Tensor, meaning: str) -> Tensor:
        return Tensor(name, self.in_fragments(like).spaces, meaning=meaning, **like.symmetry_arguments)

    @_made_once
    def hamiltonian(self) -> dict[Tensor, Tensor]:
        """The input that stands for each bare block in a fragment's own problem, whose Hamiltonian is not Hermitian."""
        return {
            x: Tensor(f"W{x}", self.in_fragments(x).spaces, meaning=f"the fragment's block of {self.dressed.get(x, x)}")
            for x in self.bare
        }

    @_made_once
    def unknowns(self) -> dict[str, Tensor]:
        """The amplitudes of a fragment's own problem. Its singles count from those that the Hamiltonian holds."""
        kinds = {name: "change in the fragment's" if name in self.singles else "fragment's" for name in self.tensors}
        return {x: self._fragment_input(f"s{x[1:]}", y, f"the {kinds[x]} {y}") for x, y in self.tensors.items()}

    @_made_once
    def multipliers(self) -> dict[str, Tensor]:
        meaning = "what holds the fragment's doubles at their values"
        suffixes = {name: f"_{name}" if len(self.doubles) > 1 else "" for name in self.doubles}
        return {name: self._fragment_input(f"Λ{x}", self.tensors[name], meaning) for name, x in suffixes.items()}

    @_made_once
    def held(self) -> dict[str, Tensor]:
        """The inputs through which the sources read the fragments' doubles. There are none if no source does."""
        read = dependencies(block.source for block in self.doubles.values())
        names = (name for name in self.doubles if self.tensors[name] in read)
        return {name: self._fragment_input(f"{name}_F", self.tensors[name], "the fragment's doubles") for name in names}

    def stacker(self) -> Stacker:
        return Stacker({side.fragments: side.selector for side in self.sides.values()})

    @_made_once
    def stacked_inputs(self) -> dict[Tensor, Tensor]:
        """The stack that stands for each input with a block for each fragment, if the fragments are stacked."""
        return {tensor: self.stacker().stack_of(tensor) for tensor in (*self.multipliers.values(), *self.held.values())}

    def singles_arrays(self, amplitudes: Amplitudes, sizes: Mapping[Space, int]) -> list[np.ndarray]:
        """Return the singles as an array for each channel. They are zero in a method that has none."""
        found = [amplitudes[name] for name in self.singles]
        return found or [np.zeros([sizes[space] for space in channel.pairs]) for channel in self.channels]

    def packed(self, blocks: Iterable[Any]) -> Any:
        """Return blocks as PySCF has them: a closed shell's only block, or a tuple for an open shell."""
        return tuple(blocks) if len(self.channels) > 1 else next(iter(blocks))

    def unpacked(self, blocks: Any) -> Sequence[Any]:
        return () if blocks is None else blocks if len(self.channels) > 1 else [blocks]

    def symmetrized(self, amplitudes: Amplitudes) -> Amplitudes:
        """Return the amplitudes with their exact symmetry, which rounding erodes."""

        def mean(signs: Mapping[tuple[int, ...], int], block: Any) -> Any:
            total = kinds.dense(block / len(signs))
            for permutation, sign in list(signs.items())[1:]:
                kinds.add_multiple(total, sign / len(signs), kinds.permuted(block, permutation))
            return total

        def symmetric(name: str) -> Any:
            return amplitudes.only({name: ...}).map(partial(mean, self.tensors[name].signs))[name]

        return amplitudes | {name: symmetric(name) for name in amplitudes if len(self.tensors[name].signs) > 1}

    @cached_property
    def equations(self) -> list[Tensor]:
        """All that the stages of the iterations are made of."""
        own = (x for block in self.amplitudes for role, x in vars(block).items() if role != "tensor")
        energies = self.energy, *self.energy_matrices
        return list(dict.fromkeys([*self.fock.values(), *own, *energies, *self.dressed.values()]))

    def with_equations(self, new: Mapping[Tensor, Any]) -> Method:
        """Return a copy of the method with each of its `equations` replaced."""

        def replaced(tensors: Mapping[Any, Tensor]) -> dict[Any, Any]:
            return {key: new.get(tensor, tensor) for key, tensor in tensors.items()}

        amplitudes = [replace(block, **replaced(vars(block))) for block in self.amplitudes]
        fock = replaced(self.fock)
        dressed = replaced(self.dressed)
        energy = new[self.energy]
        matrix = next((new[x] for x in self.energy_matrices), None)
        return replace(self, amplitudes=amplitudes, energy=energy, energy_matrix=matrix, fock=fock, dressed=dressed)

    @cached_property
    def right_sides(self) -> dict[str, Tensor | None]:
        """The input of each formula of the doubles that stands for its right side."""
        inputs = {
            name: (x for x in dependencies([y.formula]) if x.name.startswith("right_side"))
            for name, y in self.doubles.items()
        }
        return {name: next((x for x in found if type(x) is Tensor), None) for name, found in inputs.items()}

    @cached_property
    def supplied(self) -> list[Tensor]:
        """The inputs of its equations that a calculation makes itself."""
        eigen = [*filter(None, self.right_sides.values()), *(side.energies for side in self.sides.values())]
        return [*self.fock_blocks.values(), *self.integrals.values(), *self.tensors.values(), *eigen]

    @cached_property
    def inputs(self) -> tuple[Tensor, ...]:
        """The tensors in the method's equations whose arrays must come from the user."""
        return tuple(x for x in dependencies(self.equations) if type(x) is Tensor and x not in self.supplied)
