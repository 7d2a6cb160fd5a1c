"""Every SCF that we run starts here. To choose between two of its solutions, it may take the solvers' help."""

from __future__ import annotations

from functools import partial
from math import inf
from typing import Any

from ..chemistry import basis, meanfield, scf_integrals, scratch
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals.frozen import CHEMICAL_CORE
from ..chemistry.orbitals.partition import Partition, correlated_sides
from ..chemistry.states import State, StateSearch
from ..stages.budget import MB, SCF_SHARE
from ..stages.journal import Journal
from ..stages.mean_field import budget_of, reference_of, whole_integrals
from ..stages.natural import NoGap, mp2_pass
from ..stages.options import Options
from ..stages.runner import Runner


def ensure_solved(mf: Any, options: Options, journal: Journal, last: State | None = None) -> list[str]:
    """Run a mean field that has no orbitals, and refuse a solution that cannot be used.

    `last` is the state at the geometry before. The result holds remarks on the choice of the state.
    """
    search = StateSearch(mf, options.stability, partial(_mp2_energy, options=options), journal.warn)
    if mf.mo_coeff is None:
        scratch.directory()
        basis.check_cores(mf.mol)
        solved = meanfield.hamiltonian_of(mf)
        scf_integrals.check_auxiliary(solved)
        has_no_integrals_in_memory = scf_integrals.fitted_bytes_elsewhere(solved) > 0
        scf_integrals.prepare(mf)
        search.run(last)
        if has_no_integrals_in_memory:
            scf_integrals.move_to_disk(solved, SCF_SHARE * options.max_memory * MB)
        for remark in search.remarks:
            journal.log.note("%s", remark)
    meanfield.check_solution(mf, options.allow_unconverged_scf)
    return search.remarks


def _mp2_energy(mf: Any, options: Options) -> float:
    """Return a mean field's MP2 correlation energy with a frozen core, or infinity if it has no gap."""
    # A calculation with a domain takes the whole molecule's MP2 energy, so these are the options of one.
    plain = Options(
        frozen=CHEMICAL_CORE, domain=0, max_memory=options.max_memory, backend=options.backend, device=options.device
    )
    journal = Journal.silent()
    reference = reference_of(mf, auxiliary_molecule(mf.mol, options.auxbasis, journal.warn), plain, journal)
    partition = Partition(correlated_sides(reference.mo_coeff, reference.occupations, reference.frozen), [])
    if partition.is_empty:
        return 0.0
    budget = budget_of(reference, partition, plain)
    runner = Runner(backend=budget.backend)
    integrals = whole_integrals(reference, budget, runner)
    try:
        return mp2_pass(reference, partition, integrals, [], plain, budget, runner).energies["energy"]
    except NoGap:
        return inf
