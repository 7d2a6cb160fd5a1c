"""The mean field of a calculation. Every SCF that we run starts here."""

from __future__ import annotations

from functools import partial
from math import inf
from typing import Any

import numpy as np

from ..chemistry import basis, meanfield, scf_integrals, scratch
from ..chemistry.auxiliary import Metric, auxiliary_molecule
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.frozen import CHEMICAL_CORE, frozen_orbitals
from ..chemistry.orbitals.partition import Partition, correlated_sides
from ..chemistry.reference import Reference
from ..chemistry.states import State, StateSearch
from .budget import MB, SCF_SHARE, Budget
from .journal import Journal
from .natural import NoGap, mp2_pass
from .options import Options
from .runner import Runner
from .sizing.dimensions import price_of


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


def chosen_orbitals(mf: Any, options: Options) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return a solved mean field's orbitals and occupations for each channel, and the columns that are frozen."""
    mo_coeff = meanfield.checked_orbitals(mf, mf.mo_coeff if options.mo_coeff is None else options.mo_coeff)
    return mo_coeff, meanfield.occupations(mf), frozen_orbitals(options.frozen, mf, options.mo_coeff)


def reference_of(mf: Any, auxmol: Any, options: Options, journal: Journal) -> Reference:
    """Build the Fock matrix of a solved mean field, and return the reference that a calculation starts from."""
    mo_coeff, occupations, frozen = chosen_orbitals(mf, options)
    fock, energy = meanfield.verified_fock_and_energy(mf, mo_coeff, options.allow_unconverged_scf, journal.warn)
    mol = mf.mol.copy()  # The user may move their molecule in place.
    return Reference(mol, auxmol, mo_coeff, occupations, fock, energy, frozen, mf)


def budget_of(reference: Reference, partition: Partition, options: Options, cluster: Any = None) -> Budget:
    """Measure the process, and return the budget of a calculation on these correlated orbitals."""
    price = price_of([len(side.columns) for side in partition.sides], int(reference.auxmol.nao))
    return Budget.read(options.max_memory, options.wished_backend, price, cluster)


def whole_integrals(reference: Reference, budget: Budget, runner: Runner) -> DirectIntegrals:
    """Return the source of the integrals in all auxiliary functions."""
    auxmol = reference.auxmol
    return DirectIntegrals(
        reference.mol, auxmol, Metric(auxmol), runner.cluster, budget.free_bytes, backend=runner.backend
    )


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
