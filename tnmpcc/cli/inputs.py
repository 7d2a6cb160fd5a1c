"""What every command makes of its flags: molecules, mean fields and options."""

from __future__ import annotations

import argparse
import itertools
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from ..chemistry import scratch
from ..chemistry.basis import check_cores
from ..chemistry.molecule import DEFAULT, chosen_auxbasis, molecule_of
from ..chemistry.xyz import Geometry
from ..errors import InputError
from ..executor.dask.cluster import connect
from ..files import are_the_same, check_writable
from ..stages import hartree_fock


def given(arguments: argparse.Namespace, *names: str, prefix: str = "") -> dict[str, Any]:
    """Return the values of those of some flags that the command has and the user has given."""
    return {name: value for name in names if (value := getattr(arguments, prefix + name, None)) is not None}


def names_by_element(arguments: argparse.Namespace, flag: str) -> dict[str, str]:
    """Merge the repeats of a flag such as `--basis`."""
    merged: dict[str, str] = {}
    for key, name in (entry for names in getattr(arguments, flag) or () for entry in names.items()):
        if merged.setdefault(key, name) != name:
            whose = "as the default" if key == DEFAULT else f"for {key}"
            raise InputError(f"--{flag} names both {merged[key][:80]!r} and {name[:80]!r} {whose}. Drop one of them.")
    return merged


def check_files(arguments: argparse.Namespace, geometries: Sequence[str]) -> None:
    """Refuse an output that is no plain file, or that is also an input or another output."""
    bases = (name for flag in ("basis", "ecp", "auxbasis") for name in names_by_element(arguments, flag).values())
    inputs = [*geometries, *bases]
    outputs = given(arguments, "checkpoint", "molden", "output", "trajectory")
    for flag, path in outputs.items():
        check_writable(path)
        for read in (name for name in inputs if os.path.isfile(name) and are_the_same(name, path)):
            raise InputError(f"--{flag} would overwrite the input {read}: they must be different files")
    for first, second in itertools.combinations(outputs, 2):
        if are_the_same(outputs[first], outputs[second]):
            raise InputError(f"--{first} and --{second} must be different files")


def molecule(geometry: Geometry, arguments: argparse.Namespace) -> Any:
    """Return the molecule of a geometry, with the basis, the charge and the spin that the flags give."""
    mol = molecule_of(
        geometry,
        names_by_element(arguments, "basis"),
        names_by_element(arguments, "ecp"),
        arguments.charge,
        arguments.spin,
        cartesian=arguments.cartesian,
        basis_format=arguments.basis_format,
    )
    mol.stdout = sys.stderr
    mol.max_memory = arguments.max_memory or mol.max_memory
    check_cores(mol)
    scratch.directory()
    return mol


def mean_field(mol: Any, arguments: argparse.Namespace) -> Any:
    mf = hartree_fock.mean_field(mol, arguments.reference, solvent=arguments.solvent, x2c=arguments.x2c)
    mf.set(**given(arguments, "level_shift", "max_cycle", prefix="scf_"))
    mf.init_guess = getattr(arguments, "scf_guess", mf.init_guess)
    return mf


def auxiliary_basis(mol: Any, arguments: argparse.Namespace) -> dict[str, Any] | None:
    return chosen_auxbasis(mol, names_by_element(arguments, "auxbasis"), arguments.basis_format)


def options(arguments: argparse.Namespace, cleanup: ExitStack) -> dict[str, Any]:
    """Return the options of a calculation that do not depend on its molecule. This connects to any scheduler."""
    verbose = 3 + arguments.verbose if arguments.verbose else 0
    found: dict[str, Any] = {"verbose": verbose, "progress": not verbose}
    found |= given(arguments, "energy", "domain", "factors", "objective", "backend", "device")
    found |= given(arguments, "conv_tol", "conv_tol_normt", "max_cycle", "level_shift", "stability")
    if checkpoint := getattr(arguments, "checkpoint", None):
        found["chkfile"] = checkpoint
    if scheduler := getattr(arguments, "scheduler", None):
        found["client"] = cleanup.enter_context(connect(scheduler))
    return found
