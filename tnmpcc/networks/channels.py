"""The orbitals of one spin, with every tensor on them that a calculation has to supply, listed by its role."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..algebra import Access, Space, Tensor
from ..algebra.spaces import Declared, fresh_indices
from . import spaces
from .tensors import J_oo, J_ov, J_vo, J_vv, e_o, e_v, f_oo, f_ov, f_vo, f_vv


class Side:
    """The occupied or the virtual orbitals of a channel. `key` is their letter in the names of blocks, such as "ov"."""

    def __init__(
        self, key: str, whole: Space, fragments: Space, member: Space, bath: Space, other: Space, energies: Tensor
    ):
        self.key = key
        self.whole = whole
        self.energies = energies
        self.fragments = fragments
        """The fragments lie side by side in this leading part of the whole space."""
        self.member = member
        """This space has the orbitals of any one fragment."""
        self.bath = bath
        """This space has the orbitals of that fragment's bath."""
        self.other = other
        """Results may be wanted in these other orbitals, which can be fewer or more than the whole space has."""
        square = [whole, whole]
        points = spaces.quadrature
        self.eigenvectors = Tensor(f"U_{key}", square, meaning=f"the eigenvectors of Fh_{2 * key}")
        self.exponentials = Tensor(
            f"E_{key}", [points, *square], symmetry=[(0, 2, 1)], meaning=f"the Laplace exponentials of Fh_{2 * key}"
        )
        self.decays = Tensor(f"w_{key}", [points, whole], meaning="the Laplace exponentials of the orbital energies")
        self.rotation = Tensor(f"R_{key}", [other, whole], meaning="the other orbitals in terms of these")
        self.projector = Tensor(
            f"W_{key}", square, symmetry=[(1, 0)], meaning="projects on the fragments before natural orbitals join"
        )
        self.to_members = Tensor(
            f"T_{key}", [spaces.stack, member, whole], meaning="each fragment's orbitals, times their weights' roots"
        )
        self.to_bath = Tensor(f"B_{key}", [spaces.stack, whole, bath], meaning="each bath's orbitals in terms of all")
        self.selector = Tensor(f"S_{key}", [spaces.stack, member, fragments], meaning="picks each fragment's orbitals")


@dataclass(eq=False, repr=False)
class Channel(Declared):
    """The orbitals of one spin, or of both in a closed shell, and the Hamiltonian's blocks on them."""

    occupied: Side
    virtual: Side
    fock: Mapping[str, Tensor]
    integrals: Mapping[str, Tensor]
    """`fock` and `integrals` hold the stored blocks of f and of J, under the keys of their sides, such as "ov"."""
    transposes: tuple[Tensor, ...]
    """These other blocks are defined by the stored ones."""

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.occupied, self.virtual

    @property
    def pairs(self) -> tuple[Space, Space]:
        """The spaces of its singles."""
        return self.occupied.whole, self.virtual.whole

    @property
    def spaces(self) -> list[Space]:
        """All that run over its orbitals, each after its parent."""
        return [x for side in self.sides for x in vars(side).values() if isinstance(x, Space)]

    @property
    def tensors(self) -> list[Tensor]:
        own = (x for side in self.sides for x in vars(side).values() if isinstance(x, Tensor))
        return [*self.fock.values(), *self.integrals.values(), *self.transposes, *own]

    def mapped(self, counterpart: Callable[[Any], Any], key: Callable[[str], str] = str) -> Channel:
        """Return the channel that has a counterpart in place of each of these `spaces`, `tensors` and keys."""
        occupied, virtual = map(copy.copy, self.sides)
        for side in occupied, virtual:
            vars(side).update({name: key(x) if name == "key" else counterpart(x) for name, x in vars(side).items()})
        fock, integrals = ({key(name): counterpart(x) for name, x in y.items()} for y in (self.fock, self.integrals))
        return Channel(occupied, virtual, fock, integrals, tuple(map(counterpart, self.transposes)))

    @property
    def mixed_pairs(self) -> Tensor:
        """The integrals of an occupied and a virtual orbital, which are all that MP2 needs."""
        return self.integrals[self.occupied.key + self.virtual.key]

    @property
    def virtual_pairs(self) -> Tensor:
        """The largest integrals. They alone may be read from disk, or never be made."""
        return self.integrals[2 * self.virtual.key]

    @property
    def fragment_rows(self) -> Access:
        """All that a downfolding needs of those."""
        auxiliary = self.virtual_pairs.spaces[0]
        return self.virtual_pairs.at(fresh_indices([auxiliary, self.virtual.fragments, self.virtual.whole]))


Counterparts = Mapping[Channel, Callable[[Any], Any]]
"""Each channel of a method maps to a function that turns a closed shell's space or tensor into the channel's own."""

OCCUPIED = Side(
    "o",
    spaces.occupied,
    spaces.fragment_occupied,
    spaces.member_occupied,
    spaces.bath_occupied,
    spaces.other_occupied,
    e_o,
)
VIRTUAL = Side(
    "v", spaces.virtual, spaces.fragment_virtual, spaces.member_virtual, spaces.bath_virtual, spaces.other_virtual, e_v
)

CLOSED_SHELL = Channel(
    OCCUPIED, VIRTUAL, {"oo": f_oo, "ov": f_ov, "vv": f_vv}, {"oo": J_oo, "ov": J_ov, "vv": J_vv}, (f_vo, J_vo)
)
"""This channel has the spatial orbitals of a closed shell, `occupied` and `virtual`, with their blocks of f and J."""
CLOSED_SHELL.home = __name__, "CLOSED_SHELL"


def _itself(item: Any) -> Any:
    return item


ONE_CHANNEL: Counterparts = {CLOSED_SHELL: _itself}
