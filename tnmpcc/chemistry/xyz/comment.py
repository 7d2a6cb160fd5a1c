"""What the comment line says about the system: its charge, its spin, and whether it is periodic."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ...errors import InputError
from .lines import NUMBER, Line

_CHARGE = "(?:total[_ ]|net[_ ])?charge|chrg|chg"
_SPIN = {"(?:spin[_ ])?multiplicity|mult": (1,), "uhf|unpaired|n_?unpaired|2S": (0,), "spin": (0, 1)}
"""By how much each key's value exceeds 2S. Programs differ in what they mean by "spin", but the electrons tell."""
_BARE_PAIR = re.compile(r"\s*([+-]?\d)[\s,]+([1-9])[\s,]*", re.ASCII)
_STATES = "singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet"
_OPEN_SHELL = re.compile(rf"\b(?:{'|'.join(_STATES[1:])})\b", re.IGNORECASE)
_LONGEST = 10_000


@dataclass(frozen=True)
class Comment:
    charge: int | None = None
    """If the line names one."""
    pair: tuple[int, int] | None = None
    """Two bare numbers, which may or may not be a charge and a multiplicity."""
    spin_word: str | None = None
    spins: tuple[int, ...] = ()
    """The values of 2S that the line may name. Of two, the number of electrons allows only one."""
    statement: str = ""
    """The words that name them."""

    def spin(self, electrons: int) -> int:
        """2S, which is zero if the line names none."""
        return min(self.spins, key=lambda spin: (spin - electrons) % 2, default=0)

    def doubt(self, charge: int, spin: int = 0) -> str | None:
        """A warning, if the line hints that the system does not have this charge and this 2S."""
        state = _STATES[abs(spin)] if abs(spin) < len(_STATES) else f"state of multiplicity {abs(spin) + 1}"
        if self.pair and self.pair != (charge, abs(spin) + 1):
            return (
                f"the comment line may mean charge {self.pair[0]} and multiplicity {self.pair[1]}, but the molecule "
                f"is taken as a {state} of charge {charge}. Only --charge and --spin change that, or charge=N and "
                "multiplicity=N in that line."
            )
        if self.spin_word and self.spin_word.lower() != state:
            return f"the comment line says {self.spin_word!r}, but the molecule is taken as a {state}. See --spin."
        return None


def read_comment(line: Line | None) -> Comment:
    """Refuses a line that names a periodic cell, or contradicts itself."""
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
    pair, word = _BARE_PAIR.fullmatch(text), _OPEN_SHELL.search(text)
    charge, numbers = int(charges.pop()) if charges else None, (int(pair[1]), int(pair[2])) if pair else None
    return Comment(charge, numbers, word and word[0], *_spins(text, line.number))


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
