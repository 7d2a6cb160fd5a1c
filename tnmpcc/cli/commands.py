"""The two commands, from the arguments to the exit status."""

from __future__ import annotations

import argparse
import codecs
import json
import os
import sys
import time
import traceback
import unicodedata
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy
import pyscf

from ..chemistry import scratch
from ..chemistry.basis import check_cores
from ..chemistry.diagnostics import contamination
from ..chemistry.meanfield import is_open
from ..chemistry.orbitals.bonds import with_bonded_atoms
from ..chemistry.orbitals.fragments import AVAS, check_natural
from ..chemistry.orbitals.partition import avas_references
from ..chemistry.xyz import read_geometry
from ..errors import InputError, warn_caller
from ..executor.dask.cluster import connect
from ..files import check_writable
from ..solvers import MPCC
from ..solvers.records.checkpoint import open_checkpoint
from ..version import __version__
from . import hartree_fock, molecule, sizing
from .arguments import parse_arguments

CONVERGED, NOT_CONVERGED, BAD_INPUT, UNEXPECTED, INTERRUPTED, READER_GONE = 0, 1, 2, 3, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    _spell_what_cannot_be_encoded()
    with warnings.catch_warnings(), ExitStack() as cleanup:
        warnings.simplefilter("always", UserWarning)
        tell_once = cache(_tell)
        warnings.showwarning = lambda message, *_, **__: tell_once(f"warning: {message}")
        try:
            arguments = parse_arguments(argv)
            cc = _calculation(arguments, cleanup)
            status = _cost(cc, arguments) if arguments.command == "cost" else _run(cc, arguments)
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # as in `tnmpcc cost ... | head`, which is no fault of the input
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return READER_GONE
        except (InputError, OSError) as error:
            _tell(f"error: {error}")
            return BAD_INPUT
        except KeyboardInterrupt:
            _tell("interrupted")
            return INTERRUPTED
        except Exception as error:
            traceback.print_exc()
            _tell(f"unexpected {type(error).__name__}. Please report it, with the lines above and your input.")
            return UNEXPECTED


def _tell(text: str) -> None:
    print(f"tnmpcc: {text}", file=sys.stderr)


def _spell_what_cannot_be_encoded() -> None:
    spellings = {"α": "alpha", "Λ": "Lambda", "ε": "e", "δ": "d", "─": "-", "…": "...", "Å": "A", "µ": "u", "·": "."}
    spellings |= {"↑": "_a", "↓": "_b"}
    spellings |= {digit: f"^{unicodedata.digit(digit)}" for digit in "⁰¹²³⁴⁵⁶⁷⁸⁹"}

    def spell(error: Any) -> tuple[str, int]:
        return "".join(spellings.get(x, "?") for x in error.object[error.start : error.end]), error.end

    codecs.register_error("tnmpcc", spell)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="tnmpcc")


def _calculation(arguments: argparse.Namespace, cleanup: ExitStack) -> MPCC:
    """Everything that can be checked without an SCF is checked here."""
    atoms, comment = read_geometry(arguments.file, arguments.frame, arguments.unit)
    basis, ecp, auxbasis = (_merged(getattr(arguments, flag)) for flag in ("basis", "ecp", "auxbasis"))
    charge = molecule.chosen_charge(arguments.charge, comment)
    mol = molecule.build_molecule(atoms, basis, charge, ecp, cartesian=arguments.cartesian)
    spin = molecule.chosen_spin(arguments.spin, comment, mol)
    mol.spin = abs(spin) if arguments.reference == "rohf" else spin  # PySCF's fitted ROHF fails on a negative one
    mol.max_memory = arguments.max_memory or mol.max_memory
    check_cores(mol, warn_caller)
    scratch.directory()
    verbose = 3 + arguments.verbose if arguments.verbose else 0
    cc = MPCC(
        hartree_fock.mean_field(mol, arguments.reference),
        _fragments(arguments, mol),
        auxbasis=molecule.chosen_auxbasis(mol, auxbasis),
        verbose=verbose,
        progress=not verbose,
        **_given(arguments, "energy", "domain", "factors", "objective"),
        **_given(arguments, "conv_tol", "conv_tol_normt", "max_cycle", "level_shift"),
        **_outputs(arguments, cleanup),
    )
    return cc.set_frozen() if arguments.frozen_core else cc


def _merged(repeats: list[dict[str, str]] | None) -> dict[str, str]:
    return {key: name for names in repeats or () for key, name in names.items()}


def _given(arguments: argparse.Namespace, *names: str, prefix: str = "") -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, prefix + name, None)) is not None}


def _fragments(arguments: argparse.Namespace, mol: Any) -> list[AVAS]:
    settings = _given(arguments, "labels", "threshold", prefix="avas_") | _given(arguments, "minao", "natural")
    settings |= _given(arguments, "bonds")
    fragments = [with_bonded_atoms(mol, AVAS(atoms=atoms, **settings)) for atoms in arguments.fragment or [None]]
    taken: set[int] = set()
    for fragment in fragments:
        atoms = avas_references(mol, [fragment])[0].atoms
        if common := taken & atoms:
            raise InputError(f"the fragments overlap: atom {min(common)} is in two of them")
        taken |= atoms
    return fragments


def _outputs(arguments: argparse.Namespace, cleanup: ExitStack) -> dict[str, Any]:
    options, paths = {}, _given(arguments, "file", "checkpoint", "molden")
    if len({os.path.realpath(path) for path in paths.values()}) < len(paths):
        raise InputError("the geometry, --checkpoint and --molden must be different files")
    if "checkpoint" in paths:
        open_checkpoint(paths["checkpoint"])
        options["chkfile"] = paths["checkpoint"]
    if "molden" in paths:
        check_writable(paths["molden"])
    if scheduler := getattr(arguments, "scheduler", None):
        options["client"] = cleanup.enter_context(connect(scheduler))
    return options


def _triples(arguments: argparse.Namespace) -> dict[str, Any] | None:
    """The arguments of `ccsd_t`, if it is asked for."""
    natural = arguments.triples_natural
    check_natural(natural)
    if arguments.fragment_triples and (arguments.triples or natural is not None):
        other = "--triples" if arguments.triples else "--triples-natural"
        raise InputError(f"give either {other} or --fragment-triples, not both")
    is_wanted = arguments.triples or arguments.fragment_triples or natural is not None
    return {"fragment_only": arguments.fragment_triples, "natural": natural} if is_wanted else None


def _cost(cc: MPCC, arguments: argparse.Namespace) -> int:
    is_capped = arguments.max_memory is not None
    report = sizing.cost_report(cc, arguments.workers, _triples(arguments), cap_is_given=is_capped)
    format = "json" if arguments.json else arguments.format or ("terminal" if sys.stdout.isatty() else "text")
    print(report.at(arguments.depth).render(format).rstrip("\n"))
    return CONVERGED


def _run(cc: MPCC, arguments: argparse.Namespace) -> int:
    triples = _triples(arguments)
    sizing.refuse_if_too_large(cc, triples)
    for fragment in cc.fragment:
        atoms = ", ".join(f"{atom} {cc.mol.atom_symbol(atom)}" for atom in fragment.atoms or ())
        orbitals = ", ".join(fragment.labels or ["the valence orbitals"])
        natural = "" if fragment.natural is None else f", and natural orbitals above {fragment.natural:g}"
        _tell(f"fragment: {orbitals} of {'atoms ' + atoms if atoms else 'all atoms'}{natural}")
    started = time.perf_counter()
    settings = _given(arguments, "level_shift", "max_cycle", prefix="scf_")
    with scratch.room_for_scf(cc._scf):
        cc._scf = hartree_fock.solve(cc._scf.set(init_guess=arguments.scf_guess, **settings), arguments.stability)
    scf_seconds = time.perf_counter() - started
    spin_square = _spin_square(cc._scf)
    if cc._scf.converged:
        if arguments.molden:
            cc.write_molden(arguments.molden)
        cc.run()
        for remark in [] if arguments.verbose else filter(None, [cc._choice, *cc._advice]):
            _tell(remark)
    else:
        cc.reason = hartree_fock.FAILURE
        _tell(cc.reason)
    if arguments.profile:
        print(cc.profile(), file=sys.stderr)
    if cc.e_hf is not None and not arguments.json:
        _print_text(cc, spin_square)
    corrected: dict[str, float] = {}
    try:
        if triples and cc.converged and cc.e_tot is not None:
            corrected = {"e_t": (e_t := cc.ccsd_t(**triples)), "e_tot_t": cc.e_tot + e_t}
        elif triples:
            _tell("(T) is not computed, since the run has not converged")
    finally:  # the MPCC energy is told even if the triples are refused
        if arguments.json:
            _print_json(cc, scf_seconds, spin_square | corrected)
        elif corrected:
            print(f"(T)       {corrected['e_t']:16.9f} Eh\nE(MPCC(T)){corrected['e_tot_t']:16.9f} Eh")
    return CONVERGED if cc.converged else NOT_CONVERGED


def _spin_square(mf: Any) -> dict[str, float]:
    """That of an open-shell reference, with a warning if it is far off."""
    if not (is_open(mf) and mf.converged):
        return {}
    if doubt := contamination(value := float(mf.spin_square()[0]), mf.mol.spin):
        warn_caller(doubt)
    return {"spin_square": value}


def _print_json(cc: MPCC, scf_seconds: float, more: dict[str, float]) -> None:
    names = "e_hf", "e_corr", "e_tot", "converged", "reason", "cycles", "sizes", "fragment_sizes", "fits"
    local = ("e_mp2", "fragment_gains") if cc.energy == "local" else ()
    result = {name: getattr(cc, name) for name in (*names, *local)} | more
    result["ranks"] = {name.removeprefix("R_"): size for name, size in cc.sizes.items() if name.startswith("R_")}
    result["timings"] = {"scf": scf_seconds, **cc.timings}
    result["versions"] = {"tnmpcc": __version__, "pyscf": pyscf.__version__, "numpy": numpy.__version__}
    print(json.dumps(result, indent=2))


def _print_text(cc: MPCC, spin_square: dict[str, float]) -> None:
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
