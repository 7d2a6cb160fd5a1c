"""The commands, from the arguments to the exit status."""

from __future__ import annotations

import argparse
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

from ..chemistry import scratch
from ..chemistry.basis import check_cores
from ..chemistry.diagnostics import contamination
from ..chemistry.meanfield import is_open
from ..chemistry.orbitals.bonds import with_bonded_atoms
from ..chemistry.orbitals.fragments import AVAS, check_natural
from ..chemistry.orbitals.partition import avas_references
from ..chemistry.xyz import read_geometry
from ..derivatives.limits import Derivative, check_options
from ..errors import ConvergenceError, InputError, warn_caller
from ..executor.dask.cluster import connect
from ..files import check_writable
from ..solvers import MPCC
from ..solvers.records.checkpoint import open_checkpoint
from ..tiles import Tiled
from ..tiles.checkpoint import open_tiles
from . import hartree_fock, molecule, optimization, printing, sizing, tiles
from .arguments import parse_arguments
from .printing import tell

CONVERGED, NOT_CONVERGED, BAD_INPUT, UNEXPECTED, INTERRUPTED, READER_GONE = 0, 1, 2, 3, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    printing.spell_what_cannot_be_encoded()
    with warnings.catch_warnings(), ExitStack() as cleanup:
        warnings.simplefilter("always", UserWarning)
        tell_once = cache(tell)
        warnings.showwarning = lambda message, *_, **__: tell_once(f"warning: {message}")
        try:
            arguments = parse_arguments(argv)
            cc = _calculation(arguments, cleanup)
            commands: dict = {"cost": _cost, "run": _run_tiles if arguments.tiles else _run, "optimize": _optimize}
            status = commands[arguments.command](cc, arguments)
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # as in `tnmpcc cost ... | head`, which is no fault of the input
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return READER_GONE
        except (InputError, OSError) as error:
            tell(f"error: {error}")
            return NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT
        except KeyboardInterrupt:
            tell("interrupted")
            return INTERRUPTED
        except Exception as error:
            traceback.print_exc()
            tell(f"unexpected {type(error).__name__}. Please report it, with the lines above and your input.")
            return UNEXPECTED


def _calculation(arguments: argparse.Namespace, cleanup: ExitStack) -> MPCC | Tiled:
    """Everything that can be checked without an SCF is checked here."""
    tiles.check_flags(arguments)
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
    mf = hartree_fock.mean_field(mol, arguments.reference)
    fragments = None if arguments.tiles else _fragments(arguments, mol)
    options = {"auxbasis": molecule.chosen_auxbasis(mol, auxbasis), "verbose": verbose, "progress": not verbose}
    options |= _given(arguments, "energy", "domain", "factors", "objective")
    options |= _given(arguments, "conv_tol", "conv_tol_normt", "max_cycle", "level_shift")
    options |= _outputs(arguments, cleanup)
    cc = tiles.tiled(mf, arguments, _triples(arguments), options) if arguments.tiles else MPCC(mf, fragments, **options)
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
        (open_tiles if arguments.tiles else open_checkpoint)(paths["checkpoint"])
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


def _cost(cc: MPCC | Tiled, arguments: argparse.Namespace) -> int:
    is_capped = arguments.max_memory is not None
    if isinstance(cc, Tiled):
        report = sizing.tiles_report(cc, cap_is_given=is_capped)
    else:
        report = sizing.cost_report(cc, arguments.workers, _triples(arguments), cap_is_given=is_capped)
    format = "json" if arguments.json else arguments.format or ("terminal" if sys.stdout.isatty() else "text")
    print(report.at(arguments.depth).render(format).rstrip("\n"))
    return CONVERGED


def _check_derivative(wanted: Derivative, cc: MPCC, arguments: argparse.Namespace) -> None:
    if _triples(arguments):
        raise wanted.refusal("(T). Leave the triples out, or compute them in a run of their own.")
    check_options(wanted, cc._scf, cc)


def _run_mean_field(cc: MPCC, arguments: argparse.Namespace) -> float:
    """Gives its seconds."""
    sizing.refuse_if_too_large(cc, _triples(arguments))
    for fragment in cc.fragment:
        atoms = ", ".join(f"{atom} {cc.mol.atom_symbol(atom)}" for atom in fragment.atoms or ())
        orbitals = ", ".join(fragment.labels or ["the valence orbitals"])
        natural = "" if fragment.natural is None else f", and natural orbitals above {fragment.natural:g}"
        tell(f"fragment: {orbitals} of {'atoms ' + atoms if atoms else 'all atoms'}{natural}")
    return _solve_scf(cc, arguments)


def _solve_scf(cc: MPCC | Tiled, arguments: argparse.Namespace) -> float:
    started = time.perf_counter()
    settings = _given(arguments, "level_shift", "max_cycle", prefix="scf_")
    with scratch.room_for_scf(cc._scf):
        cc._scf = hartree_fock.solve(cc._scf.set(init_guess=arguments.scf_guess, **settings), arguments.stability)
    return time.perf_counter() - started


def _run(cc: MPCC, arguments: argparse.Namespace) -> int:
    if arguments.gradient or arguments.dipole:
        _check_derivative(Derivative.NUCLEAR if arguments.gradient else Derivative.RELAXED, cc, arguments)
    scf_seconds = _run_mean_field(cc, arguments)
    spin_square = _spin_square(cc._scf)
    if cc._scf.converged:
        if arguments.molden:
            cc.write_molden(arguments.molden)
        cc.run()
        for remark in [] if arguments.verbose else filter(None, [cc._choice, *cc._advice]):
            tell(remark)
    else:
        cc.reason = hartree_fock.FAILURE
        tell(cc.reason)
    if cc.e_hf is not None and not arguments.json:
        printing.print_text(cc, spin_square)
    more: dict[str, Any] = {}
    try:
        more.update(_further_results(cc, arguments))
    finally:  # the MPCC energy is told even if a further result is refused
        if arguments.profile:
            print(cc.profile(), file=sys.stderr)
        if arguments.json:
            printing.print_json(cc, scf_seconds, spin_square | more)
        else:
            printing.print_further(cc, more)
    return CONVERGED if cc.converged else NOT_CONVERGED


def _further_results(cc: MPCC, arguments: argparse.Namespace) -> Iterator[tuple[str, Any]]:
    triples = _triples(arguments)
    if not cc.converged or cc.e_tot is None:
        asked = {"(T)": triples, "the gradient": arguments.gradient, "the dipole": arguments.dipole}
        for name in filter(asked.__getitem__, asked):
            tell(f"{name} is not computed, since the run has not converged")
        return
    if triples:
        yield "e_t", (e_t := cc.ccsd_t(**triples))
        yield "e_tot_t", cc.e_tot + e_t
    if arguments.gradient:  # first, since it leaves the dipole's density behind
        yield "gradient", cc.nuc_grad_method().set(verbose=0).kernel().tolist()
    if arguments.dipole:
        yield "dipole", cc.dip_moment().tolist()


def _run_tiles(cc: Tiled, arguments: argparse.Namespace) -> int:
    sizing.refuse_large_tiles(cc)
    scf_seconds = _solve_scf(cc, arguments)
    more: dict[str, Any] = _spin_square(cc._scf)
    if cc._scf.converged:
        cc.run()
    else:
        tell(hartree_fock.FAILURE)
        cc.reason = hartree_fock.FAILURE
    if cc.triples and cc.converged and cc.e_tot is not None:
        more |= {"e_t": (e_t := cc.ccsd_t()), "e_tot_t": cc.e_tot + e_t}
    printing.print_tiles(cc, scf_seconds, more, as_json=arguments.json)
    return CONVERGED if cc.converged else NOT_CONVERGED


def _optimize(cc: MPCC, arguments: argparse.Namespace) -> int:
    _check_derivative(Derivative.NUCLEAR, cc, arguments)
    steps = optimization.Steps(cc.mol, arguments.file, arguments.output, arguments.trajectory)
    _run_mean_field(cc, arguments)
    if not cc._scf.converged:
        raise ConvergenceError(hartree_fock.FAILURE)
    _spin_square(cc._scf)
    result = optimization.optimize(cc, steps, arguments.max_steps, arguments.convergence)
    printing.print_optimized(result, as_json=arguments.json)
    return CONVERGED if result["converged"] else NOT_CONVERGED


def _spin_square(mf: Any) -> dict[str, float]:
    """That of an open-shell reference, with a warning if it is far off."""
    if not (is_open(mf) and mf.converged):
        return {}
    if doubt := contamination(value := float(mf.spin_square()[0]), mf.mol.spin):
        warn_caller(doubt)
    return {"spin_square": value}
