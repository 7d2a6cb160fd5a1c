"""The results of jobs. They print as small tables, and show as those in a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from math import isnan, nan
from typing import Any, NamedTuple

from pyscf.data import nist

from ..chemistry.description import hamiltonian_in_words
from ..reports.document import Block, Heading, Paragraph, Report, Table
from ..tiles import errors
from . import qcschema

KJ_PER_MOL = nist.HARTREE2J * nist.AVOGADRO / 1000
KCAL_PER_MOL = KJ_PER_MOL / 4.184
LEVELS = "HF", "MP2", "CCSD", "CCSD(T)"
HEADINGS = {"given": "given basis", "triple": "TZ", "quadruple": "QZ", "limit": "limit"}
ERRORS_OF_BASES = {
    ("reaction", False): "For a reaction it is typically 1.4 kcal/mol in cc-pVDZ, and 0.4 in cc-pVTZ.",
    ("reaction", True): (
        "For a reaction it is typically 0.2 kcal/mol with the limit from cc-pVDZ, and 0.1 from cc-pVTZ."
    ),
    ("interaction", False): "For small molecules it is typically 0.4 kcal/mol in aug-cc-pVDZ.",
    ("interaction", True): "For small molecules it is typically 0.05 kcal/mol with the limit from aug-cc-pVDZ.",
}
"""These sentences are given for each kind of difference, without the limit and with it.

The figures are the mean errors on the sets ISO34 and A24 in `benchmarks/limit.py`.
"""


class Parts(NamedTuple):
    """The parts of an energy in one basis, in Eh. The last two are not a number where there are no tiles."""

    hf: float
    mp2: float
    gain: float = nan
    """CCSD's energy less MP2's."""
    triples: float = nan

    @property
    def levels(self) -> dict[str, float]:
        """The total at each level of theory that there is."""
        return {name: total for name, total in zip(LEVELS, accumulate(self), strict=True) if not isnan(total)}


def _best(columns: Mapping[str, Parts]) -> Parts:
    return columns.get("limit", columns["given"])


@dataclass(frozen=True, repr=False)
class Energy(Report):
    """The result of `energy`. With `limit=True`, its energies are those at the limit.

    Attributes:
        e_tot (float): The CCSD(T) energy, in Eh.
        e_hf (float): The Hartree-Fock energy.
        e_corr (float): The correlation energy, with (T).
        error (float): An estimate of how far the tiles are from DF-CCSD(T) in the given basis. It does not count the
            tiles outside a site, nor the error of the basis.
        levels (dict): The total energy of "HF", "MP2", "CCSD" and "CCSD(T)".
        parts (dict): Under "given", and with the limit under "triple", "quadruple" and "limit", the parts `hf`, `mp2`,
            `gain` and `triples` in that basis.
        warnings (list): The text of each warning.
        remarks (list): Sentences on how the state of the SCF was chosen, if there was a choice.
    """

    name: str
    mol: Any
    about: dict[str, Any]
    parts: dict[str, Parts]
    tile_errors: list[float]
    warnings: list[str]
    remarks: list[str]
    seconds: float

    @property
    def levels(self) -> dict[str, float]:
        return _best(self.parts).levels

    @property
    def e_tot(self) -> float:
        return self.levels["CCSD(T)"]

    @property
    def e_hf(self) -> float:
        return self.levels["HF"]

    @property
    def e_corr(self) -> float:
        return self.e_tot - self.e_hf

    @property
    def error(self) -> float:
        return float(sum(self.tile_errors))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a QCSchema `AtomicResult`. What that has no place for is in its "extras"."""
        extras = {"error": self.error, "parts": _plain(self.parts), "seconds": self.seconds}
        extras |= {"warnings": self.warnings, "remarks": self.remarks}
        return qcschema.atomic_result(self.name, self.mol, self.about, self.levels, extras)

    def blocks(self) -> list[Block]:
        columns = [_cells(parts, 1, 6) for parts in self.parts.values()]
        headings = [HEADINGS[name] for name in self.parts] if "limit" in self.parts else ["total"]
        return [
            Heading(f"Energy of {self.name}: {self.e_tot:.6f} Eh"),
            Paragraph(f"{_molecule_in_words(self.about)}. {_method_in_words([self.about])}"),
            Table(["Eh", *headings], list(zip(LEVELS, *columns, strict=True))),
            Paragraph(_errors_in_words(f"{self.error:.6f} Eh", "reaction", "limit" in self.parts)),
            *_remarks_on([self]),
        ]

    __repr__ = Report.__str__


@dataclass(frozen=True, repr=False)
class Difference(Report):
    """The result of `reaction` or `interaction`. With `limit=True`, its energies are those at the limit.

    Attributes:
        delta (float): The difference of the CCSD(T) energies, in Eh.
        error (float): An estimate of how far that is from DF-CCSD(T)'s, as for `Energy`.
        kcal_per_mol (float): The difference in kcal/mol.
        kj_per_mol (float): The difference in kJ/mol.
        levels (dict): The difference at each level, as for `Energy`.
        parts (dict): Its parts in each basis, as for `Energy`.
        species (list): A pair of a coefficient and an `Energy` for each species. A reactant's coefficient is negative.
    """

    kind: str
    species: list[tuple[int, Energy]]

    @property
    def parts(self) -> dict[str, Parts]:
        def summed(name: str) -> Parts:
            terms = ([count * part for part in energy.parts[name]] for count, energy in self.species)
            return Parts(*map(sum, zip(*terms, strict=True)))

        return {name: summed(name) for name in self.species[0][1].parts}

    @property
    def levels(self) -> dict[str, float]:
        return _best(self.parts).levels

    @property
    def delta(self) -> float:
        return self.levels["CCSD(T)"]

    @property
    def kcal_per_mol(self) -> float:
        return KCAL_PER_MOL * self.delta

    @property
    def kj_per_mol(self) -> float:
        return KJ_PER_MOL * self.delta

    @property
    def error(self) -> float:
        return errors.of_difference(count * part for count, energy in self.species for part in energy.tile_errors)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, with an `AtomicResult` for each species."""
        found = {name: getattr(self, name) for name in ("kind", "delta", "error", "kcal_per_mol", "kj_per_mol")}
        species = [{"coefficient": count, "result": energy.to_dict()} for count, energy in self.species]
        return found | {"levels": self.levels, "parts": _plain(self.parts), "species": species}

    def blocks(self) -> list[Block]:
        parts = self.parts
        has_limit = "limit" in parts
        columns = [_cells(each, KCAL_PER_MOL, 2) for each in parts.values()] + [_cells(_best(parts), KJ_PER_MOL, 2)]
        header = ["kcal/mol", *HEADINGS.values(), "in kJ/mol"] if has_limit else ["", "kcal/mol", "kJ/mol"]
        rows = [
            [f"{energy.name}\n{_molecule_in_words(energy.about)}", f"{count:+}", f"{energy.e_tot:.6f}"]
            for count, energy in self.species
        ]
        counterpoise = " Each part is in the basis of the whole." if self.kind == "interaction" else ""
        return [
            Heading(f"{self.kind.title()} energy: {self.kcal_per_mol:.2f} kcal/mol, {self.kj_per_mol:.2f} kJ/mol"),
            Paragraph(_method_in_words([energy.about for _, energy in self.species]) + counterpoise),
            Table(header, list(zip(LEVELS, *columns, strict=True))),
            Paragraph(_errors_in_words(f"{KCAL_PER_MOL * self.error:.2f} kcal/mol", self.kind, has_limit)),
            Heading("Species"),
            Table(["", "count", "CCSD(T) / Eh"], rows),
            *_remarks_on(energy for _, energy in self.species),
        ]

    __repr__ = Report.__str__


def _remarks_on(energies: Iterable[Energy]) -> list[Block]:
    return [Paragraph(f"For {x.name}, {remark.removesuffix('.')}.") for x in energies for remark in x.remarks]


def _plain(columns: Mapping[str, Parts]) -> dict[str, dict[str, float]]:
    return {name: {x: y for x, y in parts._asdict().items() if not isnan(y)} for name, parts in columns.items()}


def _cells(parts: Parts, unit: float, digits: int) -> list[str]:
    """Return the figure for each level, or an empty cell."""
    levels = parts.levels
    return [f"{round(unit * levels[name], digits) + 0.0:.{digits}f}" if name in levels else "" for name in LEVELS]


def _molecule_in_words(about: Mapping[str, Any]) -> str:
    phrases = ["{formula}, charge {charge}, spin {spin} (2S), {reference}".format(**about)]
    if about["spin_square"] is not None:
        phrases.append(f"<S²> = {about['spin_square']:.3f}")
    if about["site"] is not None:
        phrases.append(f"MP2 outside the atoms {about['site']}" if about["site"] else "MP2 alone")
    return ", ".join(phrases)


def _bases_in_words(names: Iterable[str]) -> str:
    """Join the names of the species' bases, and leave out a name that stands in another species' list by element."""
    distinct = list(dict.fromkeys(names))
    by_element = ",".join(distinct) + ","
    return " and ".join(name for name in distinct if f"={name}," not in by_element)


def _method_in_words(abouts: list[dict[str, Any]]) -> str:
    phrases = ["a frozen core" if any(about["frozen"] for about in abouts) else "no frozen core"]
    phrases += dict.fromkeys(f"the ECP {core['name']} on {x}" for about in abouts for x, core in about["ecp"].items())
    phrases += hamiltonian_in_words(abouts[0])
    basis = _bases_in_words(about["basis"] for about in abouts)
    text = f"CCSD(T) from tiles in {basis} at the threshold {abouts[0]['natural']:g}, with {', '.join(phrases)}."
    if abouts[0]["limit"]:
        larger = _bases_in_words(name for about in abouts for name in about["limit"])
        text += f" HF and MP2 are extrapolated from {larger}."
    return text


def _errors_in_words(error: str, kind: str, has_limit: bool) -> str:
    advice = "" if has_limit else " limit=True (--limit) removes most of it."
    typical = ERRORS_OF_BASES[kind, has_limit]
    return f"The tiles' estimated error is {error}. The basis has an error of its own. {typical}{advice}"
