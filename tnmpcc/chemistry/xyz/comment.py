"""What the comment line says about the system: its charge, its spin, and whether it is periodic."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ...errors import InputError
from .lines import NUMBER, Line

_CHARGE = "(?:total[_ ]|net[_ ])?charge|chrg|chg"
_CLOSED_SHELL = {
    "(?:spin[_ ])?multiplicity|mult": (1,),
    "uhf|unpaired|n_?unpaired|2S": (0,),
    # Some programs mean 2S by this and others 2S + 1. With an even number of electrons, 1 can only be a singlet.
    "spin": (0, 1),
}
_BARE_PAIR = re.compile(r"\s*([+-]?\d)[\s,]+([1-9])[\s,]*", re.ASCII)
_OPEN_SHELL = re.compile(r"\b(?:doublet|triplet|quartet|quintet|sextet|septet)\b", re.IGNORECASE)
_LONGEST = 10_000


@dataclass(frozen=True)
class Comment:
    charge: int | None = None
    """If the line names one."""
    pair: tuple[int, int] | None = None
    """Two bare numbers, which may or may not be a charge and a multiplicity."""
    spin_word: str | None = None

    def doubt(self, charge: int) -> str | None:
        """A warning, if the line hints that the system is not a singlet of this charge."""
        if self.pair and self.pair != (charge, 1):
            return (
                f"the comment line may mean charge {self.pair[0]} and multiplicity {self.pair[1]}, but the molecule "
                f"is taken as a singlet of charge {charge}. Only --charge or charge=N in that line changes the charge."
            )
        if self.spin_word:
            return f"the comment line says {self.spin_word!r}, but MPCC treats the molecule as a closed-shell singlet"
        return None


def read_comment(line: Line | None) -> Comment:
    """Refuses a line that names an open shell or a periodic cell."""
    if line is None:
        return Comment()
    text = line.text[:_LONGEST]
    if _is_periodic(text):
        raise InputError(
            f"line {line.number} describes a periodic cell, and MPCC is for molecules. To compute these atoms as an "
            "isolated cluster, remove the cell from that line."
        )
    for keys, closed in _CLOSED_SHELL.items():
        for statement, value in _named(keys, text):
            if value not in closed:
                raise InputError(
                    f"line {line.number} names an open shell ({statement}), and MPCC needs a closed-shell singlet. "
                    "If you want the singlet at this geometry, remove that from the line."
                )
    charges = {value for _, value in _named(_CHARGE, text)}
    if len(charges) > 1 or not all(charge.is_integer() for charge in charges):
        raise InputError(f"line {line.number} must name one charge, as a whole number. Correct or remove it.")
    pair, word = _BARE_PAIR.fullmatch(text), _OPEN_SHELL.search(text)
    return Comment(
        int(charges.pop()) if charges else None, (int(pair[1]), int(pair[2])) if pair else None, word and word[0]
    )


def _named(keys: str, text: str) -> list[tuple[str, float]]:
    """Each `key=number`, `key: number` or `key integer`, with its number."""
    value = r"""(?:["']?\s?[=:]\s{0,9}["']?([+-]?\d{1,4}(?:\.\d+)?)|\s([+-]?\d{1,2})(?![.,]?\d))([+-](?![\w.]))?"""
    found = re.finditer(rf"(?<![\w.-])(?:{keys})\s{{0,9}}{value}(?!\w)", text, re.IGNORECASE | re.ASCII)
    return [(match[0], float(match[1] or match[2]) * (-1 if match[3] == "-" else 1)) for match in found]


def _is_periodic(text: str) -> bool:
    if flags := re.search(r"""\bpbc\s?=\s?("[^"]*"|'[^']*'|\[[^]]*]|\S+)""", text, re.IGNORECASE):
        return bool(re.search(r"\b(t|true|1)\b", flags[1], re.IGNORECASE))
    # In extended XYZ, a lattice is periodic unless pbc says otherwise.
    lattice = re.search(r"""\b(?:lattice|cell)\s?=\s?["'\[]([^"']*)""", text, re.IGNORECASE)
    return bool(lattice and re.search("[1-9]", lattice[1]))


def is_tinker_box(line: Line) -> bool:
    return len(line.fields) == 6 and all(map(NUMBER.fullmatch, line.fields))
