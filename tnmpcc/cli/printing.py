"""What the command prints: results on standard output, and everything else on standard error."""

from __future__ import annotations

import argparse
import codecs
import json
import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy
import pyscf

from ..chemistry import diagnostics
from ..reports.document import Report
from ..solvers import MPCC
from ..tiles import Tiled, TileResult
from ..tiles.groups import named
from ..version import __version__
from . import subject

FREQUENCIES_IN_A_LINE = 8
MEASURED_VALUE = re.compile(r" is \d+\.\d+")
"""A warning states a measured value in this form, as in "D1 is 0.123". A number in a file's name does not match."""


def tell(text: str) -> None:
    print(f"tnmpcc: {as_text(text)}", file=sys.stderr)


def as_text(text: str) -> str:
    """Spell out control characters, which a file's name may hold, so that a terminal does not act on them."""
    return "".join(x if x.isprintable() else x.encode("unicode_escape").decode() for x in text)


class Warnings:
    """The warnings of a command. Each is told once, and all are kept for the JSON."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self._wordings: set[str] = set()
        """The warnings that were told are here, without their measured values."""
        self._latest: list[str] = []
        """The list that `collected` has given out is here, for as long as its context lasts."""

    def show(self, message: Any, *where: Any, **others: Any) -> None:
        """Tell a warning, unless it differs from an earlier one only in a measured value, as along an optimization."""
        text = str(message)
        self._latest.append(text)
        if text not in self.messages:
            self.messages.append(text)
        wording = MEASURED_VALUE.sub("", text)
        if wording not in self._wordings:
            self._wordings.add(wording)
            tell(f"warning: {text}")

    @contextmanager
    def collected(self) -> Iterator[list[str]]:
        """Give a list that gets each warning inside this context, whether or not it is new."""
        self._latest = []
        yield self._latest
        self._latest = []


def spell_what_cannot_be_encoded() -> None:
    spellings = {
        "α": "alpha",
        "Λ": "Lambda",
        "ε": "e",
        "δ": "d",
        "─": "-",
        "…": "...",
        "Å": "A",
        "µ": "u",
        "μ": "mu",
        "·": ".",
    }
    spellings |= {"↑": "_a", "↓": "_b"}
    spellings |= {digit: f"^{unicodedata.digit(digit)}" for digit in "⁰¹²³⁴⁵⁶⁷⁸⁹"}

    def spell(error: Any) -> tuple[str, int]:
        return "".join(spellings.get(x, "?") for x in error.object[error.start : error.end]), error.end

    codecs.register_error("tnmpcc", spell)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="tnmpcc")


def format_of(arguments: argparse.Namespace) -> str:
    """Return the format of reports that the flags ask for, or else the one that suits standard output."""
    return "json" if arguments.json else arguments.format or ("terminal" if sys.stdout.isatty() else "text")


def print_report(report: Report, arguments: argparse.Namespace) -> None:
    print(report.render(format_of(arguments)).rstrip("\n"), flush=True)


def print_json(cc: MPCC, about: dict[str, Any], scf_seconds: float, more: dict[str, Any]) -> None:
    names = "e_hf", "e_corr", "e_tot", "converged", "reason", "cycles", "sizes", "fragment_sizes", "fits"
    local = ("e_mp2", "fragment_gains") if cc.energy == "local" else ()
    result = {name: getattr(cc, name) for name in (*names, *local)} | more
    result["ranks"] = {name.removeprefix("R_"): size for name, size in cc.sizes.items() if name.startswith("R_")}
    result["diagnostics"] = _diagnostics(cc)
    _print_with_timings(about | result, {"scf": scf_seconds, **cc.timings})


def _diagnostics(cc: MPCC) -> dict[str, float] | None:
    if cc.e_corr is None:
        return None
    return diagnostics.figures(cc.t1, cc._result.largest_double)


def _print_subject(cc: MPCC | Tiled, about: dict[str, Any]) -> None:
    for label, text in subject.in_words(cc, about):
        print(f"{label:<10}{as_text(text)}")


def _print_with_timings(result: dict[str, Any], timings: dict[str, float]) -> None:
    result["timings"] = timings
    result["versions"] = {"tnmpcc": __version__, "pyscf": pyscf.__version__, "numpy": numpy.__version__}
    print(json.dumps(result, indent=2))


def print_text(cc: MPCC, about: dict[str, Any], spin_square: dict[str, float]) -> None:
    _print_subject(cc, about)
    print("sizes     " + ", ".join(f"{name} = {size}" for name, size in cc.sizes.items()))
    for name, fit in cc.fits.items():
        left = f", about {fit['energy_error']:.0e} Eh in the energy" if "energy_error" in fit else ""
        print(f"CP of {name}  rank {fit['rank']}, relative error {fit['error']:.2g}{left}")
    _print_energies(cc, spin_square, [f"gain {n:<5}{gain:16.9f} Eh" for n, gain in enumerate(cc.fragment_gains)])
    outcome = "converged" if cc.converged else "not converged"
    print(f"{outcome} after {cc.cycles} macro-iterations and {cc.timings['total']:.1f} s", flush=True)


def _print_energies(cc: MPCC | Tiled, found: dict[str, Any], gains: list[str]) -> None:
    print(f"E(HF)     {cc.e_hf:16.9f} Eh")
    if "spin_square" in found:
        print(f"<S²>      {found['spin_square']:11.4f}")
    if cc.e_mp2 is not None:
        print(f"MP2 part  {cc.e_mp2:16.9f} Eh", *gains, sep="\n")
    if cc.e_corr is not None:
        note = "" if cc.converged else "   NOT CONVERGED"
        print(f"E(corr)   {cc.e_corr:16.9f} Eh{note}\nE(MPCC)   {cc.e_tot:16.9f} Eh{note}")


def print_tiles(cc: Tiled, about: dict[str, Any], scf_seconds: float, more: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        result = {
            name: getattr(cc, name) for name in ("e_hf", "e_corr", "e_tot", "e_mp2", "error", "converged", "reason")
        }
        result["tiles"] = [vars(tile) | {"converged": tile.converged} for tile in cc.tile_results]
        result["diagnostics"] = cc._result.diagnostics
        _print_with_timings(about | result | more, {"scf": scf_seconds, **cc.timings})
    elif cc.e_hf is not None:
        _print_subject(cc, about)
        _print_energies(cc, more, [_tile_line(cc, tile) for tile in cc.tile_results])
        print_further(cc, more)
        if cc.error is not None:
            print(f"error     {cc.error:13.6f}    Eh, as estimated for the sum of these tiles in this basis")
        print(f"{'converged' if cc.converged else 'not converged'} after {cc.timings['total']:.1f} s")


def _tile_line(cc: Tiled, tile: TileResult) -> str:
    gain = f"{'diverged':>19}" if tile.gain is None else f"{tile.gain:16.9f} Eh"
    sizes = " ".join(f"{symbol}={size}" for symbol, size in tile.sizes.items()) or "nothing to correlate"
    note = "" if tile.converged else "   NOT CONVERGED"
    return f"tile {tile.number:<5}{gain}  {tile.seconds:5.1f} s  {sizes}  atoms {named(cc.mol, tile.atoms)}{note}"


def print_optimized(cc: MPCC, about: dict[str, Any], result: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(about | result | {"diagnostics": _diagnostics(cc)}, indent=2))
        return
    _print_subject(cc, about)
    outcome, note = ("converged", "") if result["converged"] else ("not converged", "   NOT CONVERGED")
    print(f"E(MPCC)   {result['e_tot']:16.9f} Eh{note}\n{outcome} after {result['steps']} steps")
    if "frequencies" in result:
        _print_vibrations(result["frequencies"], result["thermochemistry"], result["e_tot"])
    print(as_text(f"the geometry is in {result['output']}, and all steps are in {result['trajectory']}"))


def _print_vibrations(frequencies: list[float], found: dict[str, float], energy: float) -> None:
    print("frequencies in 1/cm")
    cells = [f"{abs(frequency):9.1f}{'i' if frequency < 0 else ' '}" for frequency in frequencies]
    for start in range(0, len(cells), FREQUENCIES_IN_A_LINE):
        print("".join(cells[start : start + FREQUENCIES_IN_A_LINE]).rstrip())
    print("ideal gas at {temperature:g} K and 1 atm, with the symmetry number {symmetry_number}".format(**found))
    totals = {"E + ZPE": energy + found["zero_point"], "H": found["enthalpy"], "G": found["free_energy"]}
    for name, total in totals.items():
        print(f"{name:<10}{total:16.9f} Eh, which is {total - energy:+.6f} Eh from E(MPCC)")


def print_further(cc: MPCC | Tiled, found: dict[str, Any]) -> None:
    if "e_t" in found:
        print(f"(T)       {found['e_t']:16.9f} Eh\nE(MPCC(T)){found['e_tot_t']:16.9f} Eh")
    if dipole := found.get("dipole"):
        origin = ", about the origin of the coordinates" if cc.mol.charge else ""
        print(f"dipole    {_columns(dipole, 6)}   |μ| = {numpy.linalg.norm(dipole):.6f} Debye{origin}")
    if gradient := found.get("gradient"):
        print("gradient in Eh/bohr")
        for atom, row in enumerate(gradient):
            print(f"{atom:>4} {cc.mol.atom_symbol(atom):<5}{_columns(row, 9)}")


def _columns(vector: list[float], digits: int) -> str:
    return "".join(f"{round(x, digits) + 0.0:16.{digits}f}" for x in vector)  # adding zero takes the sign off -0
