"""The basis-set limit as a focal point: Hartree-Fock and MP2 are extrapolated from triple and quadruple zeta."""

from __future__ import annotations

import re
from math import exp, sqrt
from typing import Any, NamedTuple

from ..chemistry.basis import basis_name, element_of
from ..chemistry.library import load_basis, plain_name
from ..errors import InputError


class Family(NamedTuple):
    """A series of bases. The exponents are those of Neese and Valeev, J. Chem. Theory Comput. 7, 33 (2011)."""

    pattern: str
    """This matches the `plain_name` of each member up to quadruple zeta. Its group is the ending of a variant."""
    triple: str
    quadruple: str
    alpha: float
    """Hartree-Fock's energy nears its limit as exp(-α √X), where X is the cardinal number."""
    beta: float
    """MP2's energy nears its limit as X to the power -β."""


PLAIN = Family("ccpv[dtq]z(pp)?", "cc-pvtz", "cc-pvqz", 5.46, 3.05)
AUGMENTED = Family("augccpv[dtq]z(pp)?", "aug-cc-pvtz", "aug-cc-pvqz", 5.79, 3.05)
DEF2 = Family(r"def2(?:sv\(p\)|svp|[tq]zvpp?)(d)?", "def2-tzvpp", "def2-qzvpp", 7.88, 2.97)
_ENDINGS = {None: "", "pp": "-pp", "d": "d"}


class Limit(NamedTuple):
    """The way from a molecule's basis to the limit."""

    family: Family
    bases: tuple[dict[str, str], dict[str, str]]
    """These are the triple-zeta and the quadruple-zeta basis, each by the atoms' labels."""

    @classmethod
    def of(cls, mol: Any) -> Limit:
        """Return the way for a molecule, and refuse a basis that has no family."""
        families = set()
        triple = {}
        quadruple = {}
        for label, atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.items():
            symbol = element_of(mol, atom)
            family, ending = _family_of(basis_name(mol, atom), symbol)
            families.add(family)
            triple[label] = _available(family.triple + ending, symbol)
            quadruple[label] = _available(family.quadruple + ending, symbol)
        if DEF2 in families and len(families) > 1:
            raise InputError("the limit needs one family of bases, and this molecule mixes def2 with cc-pVXZ")
        return cls(AUGMENTED if AUGMENTED in families else families.pop(), (triple, quadruple))

    def of_hartree_fock(self, triple: float, quadruple: float) -> float:
        return _extrapolated(triple, quadruple, exp(-self.family.alpha * (sqrt(4) - sqrt(3))))

    def of_mp2(self, triple: float, quadruple: float) -> float:
        return _extrapolated(triple, quadruple, (3 / 4) ** self.family.beta)


def _extrapolated(triple: float, quadruple: float, ratio: float) -> float:
    """Return the limit, if the quadruple-zeta energy lacks this part of what the triple-zeta energy lacks."""
    return (quadruple - ratio * triple) / (1 - ratio)


def _family_of(name: str | None, symbol: str) -> tuple[Family, str]:
    """Return the family of an element's basis, and the ending of its variant."""
    for family in PLAIN, AUGMENTED, DEF2:
        if match := re.fullmatch(family.pattern, plain_name(name or "")):
            return family, _ENDINGS[match[1]]
    subject = f"the basis {name[:80]!r} of {symbol}" if name else f"the basis of {symbol}, which has no name,"
    raise InputError(
        f"{subject} is of no family that leads to the limit. Start from cc-pVXZ, aug-cc-pVXZ, their -PP forms or def2, "
        "of at most quadruple zeta."
    )


def _available(name: str, symbol: str) -> str:
    if load_basis(name, symbol) is None:
        raise InputError(f"the limit needs the basis {name}, which has no functions for {symbol}. Try def2-SVP.")
    return name
