"""What the optimizer is told besides the equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, Literal

from ..algebra import Access, Sizes, Space, Tensor
from ..algebra.spaces import exponent
from .effort import Effort
from .prices import OVERSIZED, STEEPER, TRAFFIC, Prices

Objective = Literal["time", "scaling"]
OBJECTIVES = ("time", "scaling")


@dataclass(frozen=True)
class Problem:
    """The sizes, the limits and the prices under which some equations are to be planned."""

    sizes: Sizes
    objective: Objective = "time"
    constants: frozenset[Tensor] = frozenset()
    repeats: int = 1
    blocks: tuple[Access, ...] = ()
    streamed: frozenset[Tensor] = frozenset()
    loads_blocks: bool = False
    """Whether the streamed inputs can be read in any window, and not only by rows."""
    workers: int = 0
    """The plan is for a cluster with so many workers. Zero means that it runs in this process."""
    sharded: frozenset[Tensor] = frozenset()
    bulky: float = inf
    """A tensor with this many entries is never whole on one worker. Steps read from its parts what they need."""
    leaves_outputs: bool = False
    """Whether the outputs stay on the workers, in parts."""
    never_hoist: tuple[tuple[Space, ...], ...] = ()
    large: float = inf
    """An intermediate with more entries than this will have to be sliced, or leaves too little for others."""
    hoist_exponent: float = inf
    """No hoisted intermediate grows faster than this power of the system size."""
    entry_bytes: int = 8
    paths: Any = None
    """Any optimizer that opt_einsum takes may order the terms in place of our own search."""
    prices: Prices = field(default_factory=Prices)
    """The back end that will run the plan has these prices."""
    effort: Effort = field(default_factory=Effort, compare=False)

    def may_hoist(self, spaces: Sequence[Space]) -> bool:
        """Return whether an intermediate over these spaces may be computed once and kept."""
        serials = sorted(space.serial for space in spaces)
        banned = any(serials == sorted(space.serial for space in shape) for shape in self.never_hoist)
        return not banned and exponent(spaces) <= self.hoist_exponent and self.sizes.volume(spaces) <= self.large

    def oversize_price(self, entries: Any) -> Any:
        """Return what a result with so many entries pays if it will have to be sliced."""
        return OVERSIZED * entries * (entries > self.large)

    def product_price(self, flops: Any, read: Any, written: Any, is_hoisted: Any, is_steeper: Any) -> Any:
        """Return the price of a product on a path. The arguments are numbers, or arrays of them for many products."""
        price = flops + TRAFFIC * (read + written) + self.oversize_price(written)
        return price / (1 + (self.repeats - 1) * is_hoisted) + STEEPER * is_steeper
