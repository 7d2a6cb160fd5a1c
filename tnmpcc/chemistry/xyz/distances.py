"""Whether the distances between atoms are those of a molecule, with these elements and in this unit."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from pyscf.data import elements, radii
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from ...errors import InputError
from .lines import Line
from .names import ghost_of_another_program, is_force_field_name

CLOSEST = 0.1
"""Atoms that are closer than this are on top of each other. All distances here are in ångström."""
BONDED = 1.25
"""Atoms are bonded up to this multiple of the sum of their covalent radii."""
_NEIGHBOURS = 4
_TOO_SHORT = {"H": 0.75, "C": 0.75, "N": 0.75, "O": 0.75, "S": 0.68, "P": 0.68}
"""An element with this first letter has no real bond that is shorter than this multiple of the covalent radii."""
_MULTIPLE_BOND = 0.93
"""A metal's bond to nitrogen, oxygen or fluorine can be shorter still, by this factor."""
_NOBLE_GASES = "He", "Ne", "Ar", "Kr", "Xe", "Rn"


def covalent_radii(symbols: Sequence[str]) -> np.ndarray:
    charges = [elements.charge(symbol.removeprefix("GHOST-")) for symbol in symbols]
    return BOHR * radii.COVALENT[np.minimum(charges, len(radii.COVALENT) - 1)]


class Distances:
    """Each atom's distances to its nearest neighbours.

    Messages name an atom by the number of its line, and call that number what is `counted`.
    """

    def __init__(self, symbols: Sequence[str], positions: np.ndarray, lines: Sequence[Line], counted: str = "line"):
        self._symbols = symbols
        self._lines = lines
        self._counted = counted
        self._radii = covalent_radii(symbols)
        self._positions = positions
        distances, neighbours = KDTree(positions).query(positions, k=range(2, 2 + min(_NEIGHBOURS, len(symbols) - 1)))
        self._distances = distances
        self._neighbours = neighbours
        self._stretch = distances / (self._radii[:, None] + self._radii[neighbours])

    def check(self, unit: str | None, warn: Callable[[str], None]) -> None:
        """Refuse distances that no molecule has. The `unit` is None unless the user or the file names it."""
        self._refuse_coincident_atoms()
        for atom, symbol in enumerate(self._symbols):
            if is_force_field_name(self._lines[atom].fields[0]):
                self._refuse_if_unbonded(atom)
            elif len(symbol) == 2 and symbol[0] in _TOO_SHORT:
                self._check_two_letter_name(atom, warn)
        self._check_unit(unit)

    def _check_unit(self, unit: str | None) -> None:
        closest = int(self._stretch[:, 0].argmin())
        shortest = self._stretch[closest, 0]
        pair = {self._symbols[closest], self._symbols[self._neighbours[closest, 0]]}
        least = 2.0 if pair in ({"H"}, {"F"}) else 1.4  # H2 and F2 are much longer than their radii add up to
        if unit is None and least < shortest < 2.4 and pair.isdisjoint(_NOBLE_GASES):
            raise InputError(
                f"the shortest bond is {shortest:.1f} times its usual length, as if the file were in bohr. Pass "
                "--unit bohr if it is, or --unit angstrom if the bonds are stretched on purpose."
            )
        if unit != "angstrom" and np.median(self._stretch[:, 0]) < 0.56 and len(self._symbols) > 2:
            raise InputError(
                f"most bonds are far shorter than usual, if the file is in {unit or 'angstrom'}. Check its unit, or "
                "pass --unit angstrom to take the numbers as they are."
            )

    def _refuse_coincident_atoms(self) -> None:
        if self._distances.min() < CLOSEST:
            first = int(self._distances[:, 0].argmin())
            close = np.flatnonzero(np.linalg.norm(self._positions - self._positions[first], axis=1) < CLOSEST)
            second = close[close != first][0]
            places = f"{self._counted}s {self._lines[first].number} and {self._lines[second].number}"
            raise InputError(f"{places}: the atoms are on top of each other")

    def _refuse_if_unbonded(self, atom: int) -> None:
        """Refuse an atom that is known only by its first letter, unless it has a bond of the right length."""
        if not 0.7 < self._stretch[atom].min() < BONDED:
            raise unknown_element(self._lines[atom])

    @staticmethod
    def _allowance(symbol: str, partner: str) -> float:
        return _MULTIPLE_BOND if partner in ("N", "O", "F") and symbol not in _NOBLE_GASES else 1.0

    def _check_two_letter_name(self, atom: int, warn: Callable[[str], None]) -> None:
        """Refuse a name such as CA or HO whose bonds show that it means a carbon or a hydrogen, as in a protein."""
        symbol = self._symbols[atom]
        line = self._lines[atom]
        partners = "CNO" if symbol in ("He", "Ne") else ["H", "B", "C", "N", "O", "F", "Si", "P", "S", "Cl"]
        too_short = 1.15 if symbol in ("He", "Ne") else _TOO_SHORT[symbol[0]]
        as_first_letter = self._distances[atom] / (covalent_radii(symbol[:1]) + self._radii[self._neighbours[atom]])
        suspects = [
            rank
            for rank, other in enumerate(self._neighbours[atom])
            if self._symbols[other] in partners
            and self._stretch[atom, rank] < too_short * self._allowance(symbol, self._symbols[other])
            and as_first_letter[rank] < 1.12
        ]
        if not suspects:
            return
        name = line.fields[0]
        other = self._neighbours[atom, suspects[0]]
        message = (
            f"{self._counted} {line.number}: {name!r} reads as the element {symbol}, which cannot be "
            f"{self._distances[atom, suspects[0]]:.2f} Å from the {self._symbols[other]} on {self._counted} "
            f"{self._lines[other].number}. If it is the name of an atom of {symbol[0]}, write the element's symbol."
        )
        # One short distance to a properly spelled symbol may be a point of a bond scan.
        if name[:2].isupper() or len(suspects) > 1:
            raise InputError(message)
        warn(message)


def unknown_element(line: Line) -> InputError:
    name = line.fields[0]
    advice = "Write the element's symbol."
    if ghost := ghost_of_another_program(name):
        advice = f"A ghost atom is written as ghost-{ghost}."
    return InputError(f"line {line.number}: unknown element {name[:20]!r}. {advice}")
