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
from ..errors import DiskError, InputError, MemoryLimitError
from ..executor.threads import pools_for_matrices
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


def ensure_solved(
    mf: Any, options: Options, journal: Journal, last: State | None = None, *, smaller: Determinant | None = None
) -> list[str]:
    """Run a mean field that has no orbitals, and refuse a solution that cannot be used.

    The SCF goes on from the state at the `last` geometry, or stays on that of a `smaller` basis. The result holds
    remarks on the choice of the state.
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
        try:
            with pools_for_matrices(mf.mol.nao):
                if smaller:
                    search.follow(smaller)
                else:
                    search.run(last)
        except BaseException:
            # A later call would take a solution that was only being looked at for one that the user has chosen.
            mf.set(mo_coeff=None, mo_occ=None, converged=False)
            raise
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
    except MemoryLimitError as error:
        raise _no_memory_to_compare(error) from None


def _coupled_cluster(mf: Any, options: Options) -> CoupledCluster | None:
    """Return the outcome of CCSD(T) with a frozen core, or None if this solution does not allow that."""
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
    except MemoryLimitError as error:
        raise _no_memory_to_compare(error) from None
    except DiskError:
        raise
    except InputError:  # There is no gap, or nothing to correlate.
        return None
    doubt = diagnostics.doubt(solver.t1, solver.largest_double)
    return CoupledCluster(setup.reference.energy + solver.e_corr + triples, doubt is not None)


def _no_memory_to_compare(error: MemoryLimitError) -> MemoryLimitError:
    """Return the refusal of a comparison that does not fit. Without it, the state would depend on the memory."""
    cause = str(error).partition(". ")[0].removesuffix(".")
    return MemoryLimitError(
        f"the SCF has two solutions, and their correlation energies must choose between them; {cause}. With "
        'stability="skip" (--stability skip), the first is taken unseen.',
        error.needed,
    )


def _for_comparing(options: Options) -> Options:
    """Return options that share only the means with the user's, so that their method does not sway the state."""
    means = {name: getattr(options, name) for name in ("auxbasis", "max_memory", "backend", "device")}
    return Options(frozen=CHEMICAL_CORE, **means)
