"""What a calculation takes from a solved mean field: its orbitals, its Fock matrix and the source of its integrals."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..chemistry import meanfield
from ..chemistry.auxiliary import Metric
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.frozen import frozen_orbitals
from ..chemistry.orbitals.partition import Partition, correlated_sides
from ..chemistry.reference import Reference
from .budget import Budget
from .journal import Journal
from .options import Options
from .runner import Runner
from .sizing.dimensions import price_of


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


def without_fragments(reference: Reference) -> Partition:
    """Return the partition in which all correlated orbitals belong to the environment."""
    return Partition(correlated_sides(reference.mo_coeff, reference.occupations, reference.frozen), [])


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
