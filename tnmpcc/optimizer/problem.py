"""What the optimizer is told besides the equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, Literal

from ..algebra import Access, Sizes, Space, Tensor
from ..algebra.spaces import exponent
from .effort import Effort

Objective = Literal["time", "scaling"]
OBJECTIVES = ("time", "scaling")


@dataclass(frozen=True)
class Problem:
    sizes: Sizes
    objective: Objective = "time"
    constants: frozenset[Tensor] = frozenset()
    repeats: int = 1
    blocks: tuple[Access, ...] = ()
    streamed: frozenset[Tensor] = frozenset()
    loads_blocks: bool = False
    """Whether those can be read in any window, and not only by rows."""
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
    """An optimizer that opt_einsum takes."""
    effort: Effort = field(default_factory=Effort, compare=False)

    def may_hoist(self, spaces: Sequence[Space]) -> bool:
        serials = sorted(space.serial for space in spaces)
        banned = any(serials == sorted(space.serial for space in shape) for shape in self.never_hoist)
        return not banned and exponent(spaces) <= self.hoist_exponent and self.sizes.volume(spaces) <= self.large
