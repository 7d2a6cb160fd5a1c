"""The `tnmpcc` command: a thin layer over the Python API."""

from __future__ import annotations

import argparse
import json
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy
import pyscf

from ..chemistry.avas import Reference
from ..chemistry.fragments import AVAS
from ..chemistry.xyz import read_xyz
from ..errors import InputError
from ..executor.cluster import connect
from ..files import check_writable
from ..solvers import MPCC
from ..solvers.checkpoint import open_checkpoint
from ..version import __version__
from . import molecule
from .arguments import parse_arguments

CONVERGED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings(), ExitStack() as cleanup:
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
        try:
            return _execute(parse_arguments(argv), cleanup)
        except (InputError, OSError) as error:
            _tell(f"error: {error}")
            return BAD_INPUT
        except KeyboardInterrupt:
            _tell("interrupted")
            return INTERRUPTED


def _tell(text: str) -> None:
    print(f"tnmpcc: {text}", file=sys.stderr)


def _execute(arguments: argparse.Namespace, cleanup: ExitStack) -> int:
    atoms = read_xyz(arguments.file, frame=arguments.frame, unit=arguments.unit)
    mol = molecule.build_molecule(atoms, arguments.basis, arguments.charge)
    mol.max_memory = arguments.max_memory or mol.max_memory
    mf = molecule.mean_field(mol)
    options = _options(arguments, mol, cleanup)
    MPCC(mf, **options)  # refuses bad options before the SCF
    for fragment in options["fragment"]:
        chosen = ", ".join(f"{atom} {mol.atom_symbol(atom)}" for atom in fragment.atoms or ())
        _tell(f"fragment: the valence orbitals of {'atoms ' + chosen if chosen else 'all atoms'}")
    started = time.perf_counter()
    mf = molecule.solve(mf)
    scf_seconds = time.perf_counter() - started
    if not mf.converged:
        _tell("the Hartree-Fock calculation did not converge")
        if arguments.json:
            print(json.dumps({"e_hf": None, "e_corr": None, "e_tot": None, "converged": False, "cycles": 0}))
        return NOT_CONVERGED
    cc = MPCC(mf, **options)
    if arguments.frozen_core:
        cc.set_frozen()
    return _cost(cc, arguments) if arguments.command == "cost" else _run(cc, arguments, scf_seconds)


def _options(arguments: argparse.Namespace, mol: Any, cleanup: ExitStack) -> dict[str, Any]:
    fragments = [AVAS(atoms=atoms) for atoms in arguments.fragment or [None]]
    taken: set[int] = set()
    for fragment in fragments:
        atoms = Reference(mol, fragment).atoms
        if common := taken.intersection(atoms):
            raise InputError(f"the fragments overlap: atom {min(common)} is in two of them")
        taken.update(atoms)
    names = "factors", "objective", "conv_tol", "conv_tol_normt", "max_cycle"
    given = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    if checkpoint := getattr(arguments, "checkpoint", None):
        open_checkpoint(checkpoint)
        given["chkfile"] = checkpoint
    if molden := getattr(arguments, "molden", None):
        check_writable(molden)
    if scheduler := getattr(arguments, "scheduler", None):
        given["client"] = cleanup.enter_context(connect(scheduler))
    verbose = 3 + arguments.verbose if arguments.verbose else 0
    return {"fragment": fragments, "verbose": verbose, "progress": not verbose, **given}


def _cost(cc: MPCC, arguments: argparse.Namespace) -> int:
    report = cc.cost_report(workers=arguments.workers).at(arguments.depth)
    format = "json" if arguments.json else arguments.format or ("terminal" if sys.stdout.isatty() else "text")
    print(report.render(format).rstrip("\n"))
    return CONVERGED


def _run(cc: MPCC, arguments: argparse.Namespace, scf_seconds: float) -> int:
    if arguments.molden:
        cc.write_molden(arguments.molden)
    cc.run()
    if arguments.profile:
        print(cc.profile(), file=sys.stderr)
    if arguments.json:
        names = "e_hf", "e_corr", "e_tot", "converged", "reason", "cycles", "sizes", "fragment_sizes", "fits"
        result = {name: getattr(cc, name) for name in names}
        result["ranks"] = {name.removeprefix("R_"): size for name, size in cc.sizes.items() if name.startswith("R_")}
        result["timings"] = {"scf": scf_seconds, **cc.timings}
        result["versions"] = {"tnmpcc": __version__, "pyscf": pyscf.__version__, "numpy": numpy.__version__}
        print(json.dumps(result, indent=2))
    else:
        print("sizes     " + ", ".join(f"{name} = {size}" for name, size in cc.sizes.items()))
        print(f"E(HF)     {cc.e_hf:16.9f} Eh")
        if cc.e_corr is not None:
            note = "" if cc.converged else "   NOT CONVERGED"
            print(f"E(corr)   {cc.e_corr:16.9f} Eh{note}\nE(MPCC)   {cc.e_tot:16.9f} Eh{note}")
        outcome = "converged" if cc.converged else "not converged"
        print(f"{outcome} after {cc.cycles} macro-iterations and {cc.timings['total']:.1f} s")
    return CONVERGED if cc.converged else NOT_CONVERGED
