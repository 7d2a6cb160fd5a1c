"""What the comment line says about the system: its charge, its spin, its unit, and whether it is periodic."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import InputError
from .lines import NUMBER, Line

_CHARGE = "(?:total[_ ]|net[_ ])?charge|chrg|chg"
_SPIN = {"(?:spin[_ ])?multiplicity|mult": (1,), "uhf|unpaired|n_?unpaired|2S": (0,), "spin": (0, 1)}
"""Each key's value exceeds 2S by so much. Programs differ in what they mean by "spin", but the electrons tell."""
_BARE_PAIR = re.compile(r"\s*([+-]?\d)[\s,]+([1-9])[\s,]*", re.ASCII)
_STATES = "singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet"
_OPEN_SHELL = re.compile(rf"\b(?:{'|'.join(_STATES[1:])})\b", re.IGNORECASE | re.ASCII)
_UNIT = re.compile(
    r"""(?<![\w.-])(?:units?["']?\s?[=:]\s?["']?|in\s)(?:(bohrs?)|[aå]ngstr[oö]e?ms?)\b(?!/)""", re.IGNORECASE
)
_LONGEST = 10_000


class Hint(NamedTuple):
    """Something in a file that may state a charge or a spin, but may as well not."""

    value: int | None
    """The hint would mean this charge or this 2S, if that is clear."""
    words: str
    """A message quotes the hint in these words."""


@dataclass(frozen=True)
class Comment:
    """The statements of a file beside its atoms, in its comment line or in further columns."""

    charge: int | None = None
    spins: tuple[int, ...] = ()
    """The file may mean these values of 2S. Of two, the number of electrons allows only one."""
    statement: str = ""
    """The file names the spin in these words."""
    charge_hint: Hint | None = None
    spin_hint: Hint | None = None
    unit: str | None = None

    def spin(self, electrons: int) -> int:
        """The spin 2S, which is zero if the file names none."""
        return min(self.spins, key=lambda spin: (spin - electrons) % 2, default=0)

    @property
    def open_hints(self) -> dict[str, Hint]:
        """The hints at another "charge" or "spin" than zero, where the file names none outright."""
        hints = {"charge": self.charge is None and self.charge_hint, "spin": not self.spins and self.spin_hint}
        return {name: hint for name, hint in hints.items() if hint and hint.value != 0}


def read_comment(line: Line | None) -> Comment:
    """Return what a comment line says, and refuse one that names a periodic cell or contradicts itself."""
    if line is None:
        return Comment()
    text = line.text[:_LONGEST]
    if _is_periodic(text):
        raise InputError(
            f"line {line.number} describes a periodic cell, and MPCC is for molecules. To compute these atoms as an "
            "isolated cluster, remove the cell from that line."
        )
    charges = {value for _, value in _named(_CHARGE, text)}
    if len(charges) > 1 or not all(charge.is_integer() for charge in charges):
        raise InputError(f"line {line.number} must name one charge, as a whole number. Correct or remove it.")
    charge_hint = spin_hint = None
    if pair := _BARE_PAIR.fullmatch(text):
        words = f"line {line.number} may mean charge {int(pair[1])} and multiplicity {pair[2]}"
        charge_hint = Hint(int(pair[1]), words)
        spin_hint = Hint(int(pair[2]) - 1, words)
    elif word := _OPEN_SHELL.search(text):
        spin_hint = Hint(_STATES.index(word[0].lower()), f"line {line.number} says {word[0]!r}")
    charge = int(charges.pop()) if charges else None
    return Comment(charge, *_spins(text, line.number), charge_hint, spin_hint, _unit(text))


def _unit(text: str) -> str | None:
    """Return the unit that the line names, as in `unit=bohr` or `in bohr`. Extended XYZ is always in ångström."""
    if named := _UNIT.search(text):
        return "bohr" if named[1] else "angstrom"
    return "angstrom" if "Properties=" in text else None


def _spins(text: str, number: int) -> tuple[tuple[int, ...], str]:
    named = {words: {x - n for n in excess} for keys, excess in _SPIN.items() for words, x in _named(keys, text)}
    if not named:
        return (), ""
    spins = sorted(int(x) for x in set.intersection(*named.values()) if x >= 0 and x.is_integer())
    if not spins:
        raise InputError(
            f"line {number} must name one spin state, such as multiplicity=2, not {', '.join(named)}. Correct or "
            "remove it."
        )
    return tuple(spins), ", ".join(named)


def _named(keys: str, text: str) -> list[tuple[str, float]]:
    """Return each `key=number`, `key: number` or `key integer`, with its number."""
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
