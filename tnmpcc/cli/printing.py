"""What the command prints: results on standard output, and everything else on standard error."""

from __future__ import annotations

import codecs
import json
import sys
import unicodedata
from typing import Any

import numpy
import pyscf

from ..solvers import MPCC
from ..version import __version__


def tell(text: str) -> None:
    print(f"tnmpcc: {text}", file=sys.stderr)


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


def print_json(cc: MPCC, scf_seconds: float, more: dict[str, Any]) -> None:
    names = "e_hf", "e_corr", "e_tot", "converged", "reason", "cycles", "sizes", "fragment_sizes", "fits"
    local = ("e_mp2", "fragment_gains") if cc.energy == "local" else ()
    result = {name: getattr(cc, name) for name in (*names, *local)} | more
    result["ranks"] = {name.removeprefix("R_"): size for name, size in cc.sizes.items() if name.startswith("R_")}
    result["timings"] = {"scf": scf_seconds, **cc.timings}
    result["versions"] = {"tnmpcc": __version__, "pyscf": pyscf.__version__, "numpy": numpy.__version__}
    print(json.dumps(result, indent=2))


def print_text(cc: MPCC, spin_square: dict[str, float]) -> None:
    print("sizes     " + ", ".join(f"{name} = {size}" for name, size in cc.sizes.items()))
    for name, fit in cc.fits.items():
        left = f", about {fit['energy_error']:.0e} Eh in the energy" if "energy_error" in fit else ""
        print(f"CP of {name}  rank {fit['rank']}, relative error {fit['error']:.2g}{left}")
    print(f"E(HF)     {cc.e_hf:16.9f} Eh")
    for value in spin_square.values():
        print(f"<S²>      {value:11.4f}")
    if cc.e_mp2 is not None:
        print(f"MP2 part  {cc.e_mp2:16.9f} Eh")
    for number, gain in enumerate(cc.fragment_gains):
        print(f"gain {number:<5}{gain:16.9f} Eh")
    if cc.e_corr is not None:
        note = "" if cc.converged else "   NOT CONVERGED"
        print(f"E(corr)   {cc.e_corr:16.9f} Eh{note}\nE(MPCC)   {cc.e_tot:16.9f} Eh{note}")
    outcome = "converged" if cc.converged else "not converged"
    print(f"{outcome} after {cc.cycles} macro-iterations and {cc.timings['total']:.1f} s", flush=True)


def print_optimized(result: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, indent=2))
        return
    outcome, note = ("converged", "") if result["converged"] else ("not converged", "   NOT CONVERGED")
    print(f"E(MPCC)   {result['e_tot']:16.9f} Eh{note}\n{outcome} after {result['steps']} steps")
    print(f"the geometry is in {result['output']}, and all steps are in {result['trajectory']}")


def print_further(cc: MPCC, found: dict[str, Any]) -> None:
    if "e_t" in found:
        print(f"(T)       {found['e_t']:16.9f} Eh\nE(MPCC(T)){found['e_tot_t']:16.9f} Eh")
    if dipole := found.get("dipole"):
        print(f"dipole    {_columns(dipole, 6)}   |μ| = {numpy.linalg.norm(dipole):.6f} Debye")
    if gradient := found.get("gradient"):
        print("gradient in Eh/bohr")
        for atom, row in enumerate(gradient):
            print(f"{atom:>4} {cc.mol.atom_symbol(atom):<5}{_columns(row, 9)}")


def _columns(vector: list[float], digits: int) -> str:
    return "".join(f"{round(x, digits) + 0.0:16.{digits}f}" for x in vector)  # adding zero takes the sign off -0
