"""The alpha and the beta channel. As in PySCF, capital letters are beta: "OV" is the block "ov" of that spin."""

from __future__ import annotations

from functools import partial
from typing import Any

from ...algebra import Definition, Space, SpinBlocks, Tensor
from ..channels import Counterparts
from .tensors import COUNTERPARTS, SPACES, SPIN_ORBITALS, right_side, t2


def _orbital_axes(tensor: Tensor) -> list[int]:
    return [axis for axis, space in enumerate(tensor.spaces) if space in SPACES.values()]


_MATRICES = [x for x in COUNTERPARTS.values() if len(_orbital_axes(x)) == 2 and not isinstance(x, Definition)]
SPIN = SpinBlocks(
    [space for space in SPACES.values() if not space.parent],
    {x: [_orbital_axes(x)] for x in _MATRICES} | dict.fromkeys([t2, right_side], ((0, 2), (1, 3))),
)
"""This gives the spin blocks of anything that is written in the spin orbitals."""


def of_spin(spin: str, item: Any) -> Any:
    """Return the part of a space, or the block of a tensor, that has all its orbitals in one spin."""
    return SPIN.space(item, spin) if isinstance(item, Space) else SPIN.blocks(item)[spin * len(_orbital_axes(item))]


def _counterpart(spin: str, spatial: Any) -> Any:
    return of_spin(spin, SPACES.get(spatial) or COUNTERPARTS[spatial])


ALPHA = SPIN_ORBITALS.mapped(partial(of_spin, "a"))
BETA = SPIN_ORBITALS.mapped(partial(of_spin, "b"), str.upper)
ALPHA.home = (__name__, "ALPHA")
BETA.home = (__name__, "BETA")
BOTH_SPINS: Counterparts = {ALPHA: partial(_counterpart, "a"), BETA: partial(_counterpart, "b")}


def opposite_spins(block: Definition) -> Definition:
    """Return the part of an energy's block whose terms have orbitals of both spins."""
    spins = [set(channel.spaces) for channel in (ALPHA, BETA)]
    mixed = (term for term in block.terms if all(x & {index.space for index in term.indices} for x in spins))
    return block.with_terms(mixed, f"{block.name}_opposite")
