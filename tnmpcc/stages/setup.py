"""From a mean field to the orbitals and their integrals. The cheap steps, which refuse bad input, come first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Space, Tensor
from ..chemistry import basis, compression, scratch
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.bonds import with_bonded_atoms
from ..chemistry.orbitals.fragments import Fragment, HeldDomain, as_list, is_natural
from ..chemistry.orbitals.partition import Partition, avas_references, partition
from ..chemistry.orbitals.selections import check_degeneracies, selections
from ..chemistry.orbitals.working import WorkingOrbitals, drives_singles
from ..chemistry.reference import Reference
from ..executor.dask.cluster import Cluster
from ..factorizations import Factorization
from ..factorizations.laplace import Quadrature, quadrature_for
from ..methods.fragments import Fragments
from ..methods.inputs import input_arrays
from ..methods.method import Method
from ..optimizer.similar import SimilarPlans
from .budget import MB, Budget, NotEnoughMemory
from .journal import Journal
from .mean_field import budget_of, chosen_orbitals, reference_of, whole_integrals
from .natural import mp2_pass
from .options import Options
from .plans.choice import Choice
from .runner import Runner
from .sizing.dimensions import Dimensions, Sizing, bytes_kept, factorizations_of
from .sizing.estimate import Counts, TriplesWish, estimate
from .sizing.outline import after_orbitals, choose_factors
from .sizing.refusals import refuse_early, too_large_as_estimated

SMALLER_WAYS = "A smaller fragment, a frozen core or a smaller basis needs less. `tnmpcc cost` shows what takes most."


@dataclass(frozen=True, eq=False)
class Setup:
    """All that a calculation knows before it is planned. `set_up` makes one for MPCC, and each tile makes its own."""

    options: Options
    orbitals: WorkingOrbitals
    integrals: DirectIntegrals
    """In a domain, these are in its natural auxiliary functions."""
    budget: Budget
    runner: Runner
    densities: Dimensions | None = None
    """The pass of MP2 had these dimensions, if there was one."""
    mp2: Mapping[str, float] | None = None
    """A calculation with a domain has here the whole molecule's MP2 energy and its parts."""
    similar_plans: SimilarPlans | None = None
    """A tile shares its plans with the others through this."""

    @property
    def reference(self) -> Reference:
        return self.orbitals.reference

    @property
    def method(self) -> Method:
        return self.options.method_for(len(self.orbitals.partition.channels))

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to correlate."""
        return self.orbitals.partition.is_empty

    @property
    def fragments(self) -> Fragments:
        return Fragments(self.method, self.orbitals.partition.counts)

    @property
    def rotations(self) -> dict[Space, np.ndarray]:
        """The rotation of each side from the correlated columns of `mo_coeff` to the working orbitals."""
        return dict(zip(self.method.sides, self.orbitals.rotations, strict=True))

    @property
    def whole_sizes(self) -> dict[Space, int]:
        """The sizes of all correlated orbitals, inside a domain and outside it."""
        orbitals = tuple(len(side.columns) for side in self.orbitals.sides)
        return Dimensions(orbitals, int(self.reference.auxmol.nao), self.fragments.counts).sizes(self.method)

    @property
    def sizes(self) -> dict[Space, int]:
        """The sizes of the spaces that the iterations work in, which are the domain's if there is one."""
        partition = self.orbitals.partition
        return Dimensions(partition.sizes, self.integrals.metric.size, partition.counts).sizes(self.method)

    @cached_property
    def quadrature(self) -> Quadrature:
        """The Laplace quadrature for the denominators of the bare Fock matrix."""
        energies = [np.linalg.eigvalsh(self.orbitals.fock(2 * side.key)) for side in self.orbitals.sides]
        return quadrature_for(energies, self.options.policy.quadrature_tolerance)

    @cached_property
    def inputs(self) -> tuple[dict[Tensor, np.ndarray], dict[Space, int]]:
        """The user's arrays in the correlated columns of `mo_coeff`, and the sizes of the spaces of their own."""
        return input_arrays(self.options.inputs, self.method, self.reference.mf, self.whole_sizes)

    @cached_property
    def sizing(self) -> Sizing:
        """The true dimensions of the calculation's parts, without (T)."""
        partition = self.orbitals.partition
        points = 1 if self.is_empty else len(self.quadrature)
        iterations = Dimensions(partition.sizes, self.integrals.metric.size, partition.counts, points, self.inputs[1])
        has_singles = self.mp2 is not None and drives_singles(self.reference, partition)
        return Sizing(iterations, self.densities, bytes_kept(self.densities, iterations), has_singles)

    @property
    def budget_of_iterations(self) -> Budget:
        """The budget that is left beside what this record holds."""
        return after_orbitals(self.sizing, self.options, self.budget)

    @cached_property
    def choice(self) -> Choice:
        """The option `factors`, after "auto" has chosen."""
        return choose_factors(self.sizing.iterations, self.options, self.budget_of_iterations)

    @cached_property
    def factorizations(self) -> dict[str, Factorization]:
        """The factorization of each block."""
        return factorizations_of(self.choice.factors, self.method, self.orbitals.partition.sizes)


class CheckedInput(NamedTuple):
    """The parts of the options that `check_input` has built and found usable."""

    auxmol: Any
    fragments: list[Fragment]
    cluster: Cluster | None


def set_up(mf: Any, checked: CheckedInput, options: Options, journal: Journal) -> Setup:
    """Return the set-up of MPCC on a solved mean field."""
    auxmol, fragments, cluster = checked
    mo_coeff, occupations, frozen = chosen_orbitals(mf, options)
    first = partition(mf.mol, mo_coeff, occupations, frozen, fragments, journal.warn)
    reference = reference_of(mf, auxmol, options, journal)
    for fock, picked in zip(
        mo_coeff.mT @ reference.fock @ mo_coeff, selections(frozen, fragments, occupations), strict=True
    ):
        check_degeneracies(fock, picked, journal.warn)

    budget = budget_of(reference, first, options, cluster)
    runner = Runner(cluster, budget.backend)
    paired = _paired(first, options)
    integrals = whole_integrals(reference, budget, runner)
    if first.is_empty or not (paired or options.domain is not None):
        orbitals = WorkingOrbitals.of(reference, first, {}, options.domain, journal.warn)
        return Setup(options, orbitals, integrals, budget, runner)

    try:
        with journal.progress("MP2 and its natural orbitals"), runner.timing("natural_orbitals"):
            found = mp2_pass(reference, first, integrals, list(paired.values()), options, budget, runner)
    except NotEnoughMemory as error:
        estimator = partial(estimate, Counts(mf, auxmol, options), fragments, None)
        raise too_large_as_estimated(error, estimator, options, budget, mf, SMALLER_WAYS) from None
    densities = dict(zip(paired, found.densities, strict=True))
    orbitals = WorkingOrbitals.of(reference, first, densities, options.domain, journal.warn)
    integrals = in_domain(integrals, orbitals, options, runner)
    return Setup(options, orbitals, integrals, budget, runner, found.dimensions, found.energies or None)


def check_input(mf: Any, options: Options, journal: Journal, triples: TriplesWish | None = None) -> CheckedInput:
    """Refuse all that can be seen to fail without an SCF."""
    cluster = None if options.client is None else Cluster(options.client, options.max_memory * MB)
    scratch.directory()
    basis.check_cores(mf.mol)
    auxmol = auxiliary_molecule(mf.mol, options.auxbasis, journal.warn)
    fragments = [with_bonded_atoms(mf.mol, fragment) for fragment in as_list(options.fragment)]
    avas_references(mf.mol, fragments)
    # Without an SCF or a pass of MP2 to wait for, the true sizes are at hand at once. Inputs may have any sizes.
    is_long = mf.mo_coeff is None or options.domain is not None or any(map(is_natural, fragments))
    if is_long and not options.inputs:
        refuse_early(mf, partial(estimate, Counts(mf, auxmol, options), fragments, triples), options, SMALLER_WAYS)
    return CheckedInput(auxmol, fragments, cluster)


def in_domain(whole: DirectIntegrals, orbitals: WorkingOrbitals, options: Options, runner: Runner) -> DirectIntegrals:
    """Return the integrals in the natural auxiliary functions of the domain, or as they are if there is none."""
    if not options.domain or orbitals.partition.is_empty:
        return whole
    channels = [np.hstack([orbitals.coefficients[side.key] for side in sides]) for sides in orbitals.partition.channels]
    domain = compression.Domain(channels, frozenset(range(whole.mol.natm)))
    count = options.domain.sizes[-1] if isinstance(options.domain, HeldDomain) else None
    with runner.timing("domain"):
        return compression.compressed(whole, domain, compression.THRESHOLD * options.domain, count=count)


def _paired(first: Partition, options: Options) -> dict[int, Sequence[np.ndarray]]:
    """Return the occupied vectors of each fragment that needs the densities of its pairs, under its number."""
    asking = (n for n, fragment in enumerate(first.fragments) if options.domain is not None or is_natural(fragment))
    paired = {number: first.paired(number) for number in asking}
    return {number: vectors for number, vectors in paired.items() if any(x.size for x in vectors)}
