"""The commands, from the arguments to the exit status."""

from __future__ import annotations

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from ..analysis.report import estimated_report
from ..chemistry.diagnostics import checked_spin_square
from ..chemistry.orbitals.bonds import with_bonded_atoms
from ..chemistry.orbitals.fragments import AVAS, USUAL_NATURAL, check_natural, is_natural
from ..chemistry.orbitals.partition import avas_references
from ..chemistry.xyz import read_geometry
from ..derivatives.limits import Derivative, check_options
from ..errors import ConvergenceError, InputError, warn_caller
from ..solvers import MPCC
from ..solvers.records.checkpoint import open_checkpoint
from ..solvers.records.contents import Contents
from ..stages.setup import check_input
from ..stages.sizing.estimate import TriplesWish
from ..tiles import Tiled
from ..tiles.finished import StoredTiles
from . import hartree_fock, inputs, jobs, optimization, printing, subject, tiles
from .arguments import JOBS, parse_arguments
from .printing import tell
from .status import CONVERGED, INTERRUPTED, NOT_CONVERGED, READER_GONE, UNEXPECTED, status_of
from .values import NONE


def main(argv: Sequence[str] | None = None) -> int:
    printing.spell_what_cannot_be_encoded()
    with warnings.catch_warnings(), ExitStack() as cleanup:
        warnings.simplefilter("always", UserWarning)
        told = printing.Warnings()
        warnings.showwarning = told.show
        try:
            arguments = parse_arguments(argv)
            arguments.warnings = told
            status = (jobs.run if arguments.command in JOBS else _of_one_calculation)(arguments, cleanup)
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # as in `tnmpcc cost ... | head`, which is no fault of the input
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return READER_GONE
        except (InputError, OSError) as error:
            tell(f"error: {error}")
            return status_of(error)
        except KeyboardInterrupt:
            tell("interrupted")
            return INTERRUPTED
        except Exception as error:
            traceback.print_exc()
            tell(f"unexpected {type(error).__name__}. Please report it, with the lines above and your input.")
            return UNEXPECTED


def _of_one_calculation(arguments: argparse.Namespace, cleanup: ExitStack) -> int:
    commands: dict = {"cost": _cost, "run": _run_tiles if arguments.tiles else _run, "optimize": _optimize}
    return commands[arguments.command](_calculation(arguments, cleanup), arguments)


def _calculation(arguments: argparse.Namespace, cleanup: ExitStack) -> MPCC | Tiled:
    """Return the calculation that the arguments ask for, and refuse bad input."""
    tiles.check_flags(arguments)
    geometry = read_geometry(arguments.file, arguments.frame, arguments.unit, arguments.input_format)
    inputs.check_files(arguments, [arguments.file])
    mol = inputs.molecule(geometry, arguments)
    if not mol.nelectron:
        raise InputError("a bare proton has no electrons to correlate. Check --charge.")
    mf = inputs.mean_field(mol, arguments)
    fragments = None if arguments.tiles else _fragments(arguments, mol)
    auxbasis = inputs.auxiliary_basis(mol, arguments)
    options = inputs.options(arguments, cleanup)
    options["auxbasis"] = auxbasis
    if checkpoint := options.get("chkfile"):
        kind: Any = StoredTiles if arguments.tiles else Contents
        with open_checkpoint(checkpoint, kind, warn_caller):
            pass  # This refuses a damaged file before the SCF.
    cc = tiles.tiled(mf, arguments, _triples(arguments), options) if arguments.tiles else MPCC(mf, fragments, **options)
    return cc.set_frozen() if arguments.frozen_core else cc


def _fragments(arguments: argparse.Namespace, mol: Any) -> list[AVAS]:
    settings = inputs.given(arguments, "labels", "threshold", prefix="avas_")
    settings |= inputs.given(arguments, "minao", "bonds")
    if arguments.natural != NONE:
        settings["natural"] = USUAL_NATURAL if arguments.natural is None else arguments.natural
    fragments = [with_bonded_atoms(mol, AVAS(atoms=atoms, **settings)) for atoms in arguments.fragment or [None]]
    taken: set[int] = set()
    for fragment in fragments:
        atoms = avas_references(mol, [fragment])[0].atoms
        if common := taken & atoms:
            raise InputError(f"the fragments overlap: atom {min(common)} is in two of them")
        taken |= atoms
    return fragments


def _triples(arguments: argparse.Namespace) -> TriplesWish | None:
    """Return the arguments of `ccsd_t`, if it is asked for."""
    natural = arguments.triples_natural
    check_natural(natural)
    if arguments.fragment_triples and (arguments.triples or natural is not None):
        other = "--triples" if arguments.triples else "--triples-natural"
        raise InputError(f"give either {other} or --fragment-triples, not both")
    is_wanted = arguments.triples or arguments.fragment_triples or natural is not None
    return TriplesWish(arguments.fragment_triples, natural) if is_wanted else None


def _cost(cc: MPCC | Tiled, arguments: argparse.Namespace) -> int:
    """Print the cost report. Unless the user has set a cap, a job that is too large is planned for one that it fits."""
    has_no_cap = arguments.max_memory is None
    if isinstance(cc, Tiled):
        report = cc._estimate(cc._settings(), cc._options()).report(may_raise_cap=has_no_cap)
    else:
        report = estimated_report(
            cc._scf, cc._options(), arguments.workers, _triples(arguments), may_raise_cap=has_no_cap
        )
    printing.print_report(report.at(arguments.depth), arguments)
    return CONVERGED


def _check_derivative(wanted: Derivative, cc: MPCC, arguments: argparse.Namespace) -> None:
    if _triples(arguments):
        raise wanted.refusal("(T). Leave the triples out, or compute them in a run of their own.")
    check_options(wanted, cc._scf, cc._options())


def _run_mean_field(cc: MPCC, arguments: argparse.Namespace) -> float:
    """Refuse a job that cannot fit, and then run the SCF and return its seconds."""
    check_input(cc._scf, cc._options(), cc._journal, _triples(arguments))
    for fragment in cc.fragment:
        tell(f"fragment: {subject.fragment_in_words(cc.mol, fragment)}")
    return hartree_fock.solve(cc)


def _run(cc: MPCC, arguments: argparse.Namespace) -> int:
    if arguments.gradient or arguments.dipole:
        _check_derivative(Derivative.NUCLEAR if arguments.gradient else Derivative.RELAXED, cc, arguments)
    scf_seconds = _run_mean_field(cc, arguments)
    spin_square = _spin_square(cc)
    if cc.reason:
        tell(cc.reason)
    else:
        if arguments.molden:
            cc.write_molden(arguments.molden)
        cc.run()
        for remark in [] if arguments.verbose else cc._result.remarks:
            tell(remark)
    about = subject.of(cc, arguments)
    if cc.e_hf is not None and not arguments.json:
        printing.print_text(cc, about, spin_square)
    more: dict[str, Any] = {}
    try:
        more.update(_further_results(cc, arguments))
    finally:  # the MPCC energy is told even if a further result is refused
        if arguments.profile:
            print(cc.profile(), file=sys.stderr)
        if arguments.json:
            printing.print_json(cc, about, scf_seconds, spin_square | more)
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
        e_t = cc.ccsd_t(fragment_only=triples.fragment_only, natural=triples.natural)
        yield "e_t", e_t
        yield "e_tot_t", cc.e_tot + e_t
    if arguments.gradient:  # first, since it leaves the dipole's density behind
        yield "gradient", cc.nuc_grad_method().set(verbose=0).kernel().tolist()
    if arguments.dipole:
        yield "dipole", cc.dip_moment().tolist()
        yield "dipole_origin", [0.0, 0.0, 0.0]


def _run_tiles(cc: Tiled, arguments: argparse.Namespace) -> int:
    cc._check_input(cc._settings(), cc._options())
    scf_seconds = hartree_fock.solve(cc)
    more: dict[str, Any] = _spin_square(cc)
    if cc.reason:
        tell(cc.reason)
    else:
        cc.run()
    if cc.triples and cc.converged and cc.e_tot is not None:
        more |= {"e_t": (e_t := cc.ccsd_t()), "e_tot_t": cc.e_tot + e_t}
    printing.print_tiles(cc, subject.of(cc, arguments), scf_seconds, more, as_json=arguments.json)
    return CONVERGED if cc.converged else NOT_CONVERGED


def _optimize(cc: MPCC, arguments: argparse.Namespace) -> int:
    _check_derivative(Derivative.NUCLEAR, cc, arguments)
    if arguments.temperature and not (arguments.frequencies or arguments.transition):
        raise InputError("--temperature is that of the thermochemistry, so give --frequencies too")
    outputs = arguments.output, arguments.trajectory
    steps = optimization.Steps(cc.mol, arguments.file, *outputs, seeks_minimum=not arguments.transition)
    _run_mean_field(cc, arguments)
    if cc.reason:
        raise ConvergenceError(cc.reason)
    result, last = optimization.optimize(cc, steps, arguments)
    result |= _spin_square(last)
    printing.print_optimized(last, subject.of(last, arguments), result, as_json=arguments.json)
    return CONVERGED if result["converged"] else NOT_CONVERGED


def _spin_square(cc: MPCC | Tiled) -> dict[str, float]:
    """Return the entry of the result for <S²>, which only a solved open shell has."""
    if not cc._scf.converged:
        return {}
    has_natural_orbitals = isinstance(cc, Tiled) or all(map(is_natural, cc.fragment))
    value = checked_spin_square(cc._scf, warn_caller, has_natural_orbitals=has_natural_orbitals)
    return {} if value is None else {"spin_square": value}
