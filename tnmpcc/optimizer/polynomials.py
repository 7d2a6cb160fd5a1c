"""Costs as polynomials in the sizes of spaces."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction

from ..algebra import Sizes, Space
from ..algebra.spaces import exponent

Monomial = tuple[Space, ...]
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Polynomial:
    """A sum of products of sizes, each with a prefactor."""

    def __init__(self, terms: Iterable[tuple[int | Fraction, Iterable[Space]]] = ()):
        self.terms: dict[Monomial, int | Fraction] = {}
        for prefactor, spaces in terms:
            monomial = tuple(sorted(spaces, key=lambda space: space.serial))
            if prefactor:
                self.terms[monomial] = self.terms.get(monomial, 0) + prefactor

    @classmethod
    def total(cls, parts: Iterable[Polynomial]) -> Polynomial:
        return cls((prefactor, monomial) for part in parts for monomial, prefactor in part.terms.items())

    def __call__(self, sizes: Sizes) -> int:
        return int(sum(prefactor * sizes.volume(monomial) for monomial, prefactor in self.terms.items()))

    @property
    def exponent(self) -> int:
        """The leading power of the system size."""
        return max(map(exponent, self.terms), default=0)

    def largest(self, sizes: Sizes, count: int = 1) -> Polynomial:
        """Return the terms that are largest at these sizes."""
        ranked = sorted(self.terms.items(), key=lambda term: -term[1] * sizes.volume(term[0]))
        return Polynomial((prefactor, monomial) for monomial, prefactor in ranked[:count])

    def __str__(self) -> str:
        return " + ".join(_format(prefactor, monomial) for monomial, prefactor in self.terms.items()) or "0"


def superscript(power: int) -> str:
    return str(power).translate(_SUPERSCRIPTS)


def _format(prefactor: int | Fraction, monomial: Monomial) -> str:
    parts = (
        [str(prefactor) if prefactor.denominator == 1 else f"{float(prefactor):.3g}"]
        if prefactor != 1 or not monomial
        else []
    )
    for space in dict.fromkeys(monomial):
        power = monomial.count(space)
        parts.append(space.symbol + (superscript(power) if power > 1 else ""))
    return " ".join(parts)
