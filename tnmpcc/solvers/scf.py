"""Every SCF that we run starts here. To choose between two of its solutions, it may take the solvers' help."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

from ..chemistry import basis, diagnostics, meanfield, scf_integrals, scratch
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.frozen import CHEMICAL_CORE
from ..chemistry.projection import Determinant
from ..chemistry.states import CoupledCluster, State, StateSearch
from ..errors import InputError
from ..stages.budget import MB, SCF_SHARE
from ..stages.journal import Journal
from ..stages.mean_field import budget_of, reference_of, without_fragments
from ..stages.natural import NoGap, mp2_energy
from ..stages.options import Options
from ..stages.setup import check_input, set_up
from ..stages.sizing.estimate import TriplesWish
from ..stages.system import build_system
from .macro import MacroSolver
from .solution import Solution
from .triples import triples_correction

COMPARED_ENERGY = 3e-5
COMPARED_STEP = 1e-3
"""CCSD is solved to these tolerances when it only has to tell which of two solutions is the lower."""


def ensure_solved(mf: Any, options: Options, journal: Journal, last: State | Determinant | None = None) -> list[str]:
    """Run a mean field that has no orbitals, and refuse a solution that cannot be used.

    `last` is the state at the geometry before, or the determinant in a smaller basis. The result holds remarks on the
    choice of the state.
    """
    by_mp2 = partial(_mp2_energy, options=options)
    by_coupled_cluster = partial(_coupled_cluster, options=options)
    search = StateSearch(mf, options.stability, by_mp2, by_coupled_cluster, journal.warn)
    if mf.mo_coeff is None:
        scratch.directory()
        basis.check_cores(mf.mol)
        solved = meanfield.hamiltonian_of(mf)
        scf_integrals.check_auxiliary(solved)
        has_no_integrals_in_memory = scf_integrals.fitted_bytes_elsewhere(solved) > 0
        scf_integrals.prepare(mf)
        if isinstance(last, Determinant):
            search.follow(last)
        else:
            search.run(last)
        if has_no_integrals_in_memory:
            scf_integrals.move_to_disk(solved, SCF_SHARE * options.max_memory * MB)
        for remark in search.remarks:
            journal.log.note("%s", remark)
    meanfield.check_solution(mf, options.allow_unconverged_scf)
    return search.remarks


def _mp2_energy(mf: Any, options: Options) -> float:
    """Return a mean field's MP2 correlation energy with a frozen core, or infinity if it has no gap."""
    plain = _for_comparing(options)
    journal = Journal.silent()
    reference = reference_of(mf, auxiliary_molecule(mf.mol, plain.auxbasis, journal.warn), plain, journal)
    try:
        return mp2_energy(reference, plain, budget_of(reference, without_fragments(reference), plain))
    except NoGap:
        return inf


def _coupled_cluster(mf: Any, options: Options) -> CoupledCluster | None:
    """Return the outcome of CCSD(T) with a frozen core, or None if that cannot be had."""
    plain = replace(_for_comparing(options), fragment=AVAS(natural=0))
    journal = Journal.silent()
    try:
        setup = set_up(mf, check_input(mf, plain, journal), plain, journal)
        system = build_system(setup, journal)
        solver = MacroSolver(system, conv_tol=COMPARED_ENERGY, conv_tol_normt=COMPARED_STEP).solve()
        if not solver.converged:
            return None
        assert solver.environment and solver.e_corr is not None
        triples = triples_correction(Solution(solver.environment, {}), TriplesWish(), plain.max_memory, journal)
    except InputError:  # There is no gap, nothing to correlate, or too little memory.
        return None
    doubt = diagnostics.doubt(solver.t1, solver.largest_double)
    return CoupledCluster(setup.reference.energy + solver.e_corr + triples, doubt is not None)


def _for_comparing(options: Options) -> Options:
    """Return options that share only the means with the user's, so that their method does not sway the state."""
    means = {name: getattr(options, name) for name in ("auxbasis", "max_memory", "backend", "device")}
    return Options(frozen=CHEMICAL_CORE, **means)
