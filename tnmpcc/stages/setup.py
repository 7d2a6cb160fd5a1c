"""From a mean field to a `System`. The cheap steps, in which bad input is refused, come first."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np
from pyscf.lib import logger

from ..algebra import Space, Tensor
from ..chemistry import basis, meanfield, scf_integrals, scratch
from ..chemistry.auxiliary import Metric, auxiliary_molecule
from ..chemistry.compression import Domain, compressed
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.bonds import with_bonded_atoms
from ..chemistry.orbitals.fragments import as_list, is_natural
from ..chemistry.orbitals.frozen import chemical_core
from ..chemistry.orbitals.partition import avas_references, has_amplitudes
from ..chemistry.orbitals.working import WorkingOrbitals
from ..chemistry.states import Search, State
from ..errors import InputError
from ..executor.backends import choose_backend
from ..executor.dask.cluster import Cluster
from ..factorizations import DF, Factorization, Fit
from ..factorizations.laplace import quadrature_for
from ..factorizations.protocol import groups_of
from ..factorizations.selection import select_factorizations
from ..factorizations.validation import energy_error
from ..methods.amplitudes import Amplitudes
from ..methods.equations import working_method
from ..methods.fragments import Fragments
from ..methods.inputs import input_arrays
from ..methods.method import Method
from .arrays import Arrays
from .bath import build_baths
from .correction import Correction
from .model import Model, sizes_of
from .natural import NoGap, pair_densities
from .options import Options
from .plans.choice import Choice, resolve_factors
from .plans.memory import MB, held_bytes, plan_within, spare_bytes
from .plans.planning import Plans
from .plans.reuse import plans_for
from .policy import Policy
from .runner import Runner
from .standalone import Standalone
from .system import System


def in_storage_precision(model: Model, policy: Policy) -> Model:
    needs_double = model.has_delicate_factors or model.workers > 0
    return replace(model, entry_bytes=policy.storage(model.work, needs_double=needs_double))


class Setup:
    """It alone reads the options, and hands each layer below it the few values that it needs."""

    natural: Model | None = None
    """The natural orbitals' stage had this model, if it has run."""
    mp2: dict[str, float] | None = None
    """A calculation with a domain keeps here the whole molecule's MP2 energy and its parts."""
    _refuses_quickly = False

    def __init__(self, orbitals: WorkingOrbitals, options: Options, runner: Runner):
        self.orbitals, self.options, self.runner = orbitals, Options.copy_of(options), runner
        self.policy = Policy(options.conv_tol, options.conv_tol_normt)
        counts = [len(side.columns) for side in orbitals.sides]
        work = orbitals.auxmol.nao * np.dot(counts[::2], counts[1::2]).item() ** 2
        runner.backend = choose_backend(options.backend, 50 * work, options.max_memory * MB - held_bytes())

    @classmethod
    def of(
        cls, mf: Any, options: Options, warn: Callable[[str], None], showing: Callable[[str], Any] = nullcontext
    ) -> Setup:
        """It runs the mean field if need be, but first checks what it can without.

        `showing` gives a context in which the user sees a text, for the step that may take long.
        """
        cluster = None if options.client is None else Cluster(options.client, options.max_memory * MB)
        scratch.directory()
        basis.check_cores(mf.mol)
        auxmol = auxiliary_molecule(mf.mol, options.auxbasis, warn)
        avas_references(mf.mol, fragments := [with_bonded_atoms(mf.mol, x) for x in as_list(options.fragment)])
        ensure_solved(mf, options, warn)
        orbitals = WorkingOrbitals.of(
            mf,
            auxmol,
            options.mo_coeff,
            options.frozen,
            fragments,
            warn,
            allow_unconverged=options.allow_unconverged_scf,
        )
        setup = cls(orbitals, options, Runner(cluster))
        orbitals.finish(setup._fragment_densities(showing), options.domain)
        return setup

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("options", "policy", "orbitals", "mp2")} | {"runner": Runner()}

    def _fragment_densities(self, showing: Callable[[str], Any]) -> dict[int, list[np.ndarray]]:
        """Return the MP2 densities of the fragments with natural orbitals or a domain. A domain also sets `mp2`."""
        partition, has_domain = self.orbitals.partition, self.options.domain is not None
        asked = (n for n, fragment in enumerate(partition.fragments) if has_domain or is_natural(fragment))
        vectors = {n: [side.fragments[n].paired for side in partition.sides[::2]] for n in asked}
        own = {n: in_channels for n, in_channels in vectors.items() if any(x.size for x in in_channels)}
        if self.orbitals.is_empty or not (own or has_domain):
            return {}
        with showing("MP2 and its natural orbitals"), self.runner.timing("natural_orbitals"):
            found = self.pair_densities([*own.values()] or [[np.zeros((x.size, 1)) for x in partition.sides[::2]]])
        if has_domain:
            self.mp2 = {name: float(x) for name, x in found[0].items() if name not in self.method.sides}
        return {n: [x[space] for space in self.method.sides] for n, x in zip(own, found, strict=False)}

    def pair_densities(self, occupied: Sequence[Sequence[np.ndarray]]) -> list[Amplitudes]:
        """Return the MP2 densities for each set of occupied vectors, which are in the correlated columns by channel."""

        def stage_for(points: int) -> Standalone:
            own = Fragments(self.method, tuple(tuple(n for x in each for n in (x.shape[1], 0)) for each in occupied))
            self.natural = self._model(own, self.whole_sizes, "df").with_points(points)
            return Standalone.within("natural_orbitals", self.natural, self.runner, self.options.max_memory)

        return pair_densities(self.orbitals, self.method, self._whole_integrals, stage_for, occupied)

    @cached_property
    def method(self) -> Method:
        return working_method(self.options.method, self.options.equations, is_open=self.orbitals.is_open)

    @cached_property
    def _whole_integrals(self) -> DirectIntegrals:
        mol, auxmol = self.orbitals.mol, self.orbitals.auxmol
        return DirectIntegrals(mol, auxmol, Metric(auxmol), self.runner.cluster, spare_bytes(self.options.max_memory))

    @property
    def _is_compressed(self) -> bool:
        return bool(self.options.domain) and not self.orbitals.is_empty

    @cached_property
    def integrals(self) -> DirectIntegrals:
        """The source of the fitted integrals, which in a domain uses its natural auxiliary functions."""
        if not self._is_compressed:
            return self._whole_integrals
        mol, auxmol = self.orbitals.mol, self.orbitals.auxmol
        channels = [np.hstack([*self.orbitals.of_channel(side.key).values()]) for side in self.orbitals.sides[::2]]
        domain, room = Domain(channels, frozenset(range(mol.natm))), 2 * spare_bytes(self.options.max_memory)
        with self.runner.timing("domain"):
            return compressed(mol, auxmol, domain, self.options.domain or 0.0, room, cluster=self.runner.cluster)

    @property
    def fragments(self) -> Fragments:
        return Fragments(self.method, self.orbitals.partition.counts)

    @property
    def whole_sizes(self) -> dict[Space, int]:
        return sizes_of(self.fragments, [len(x.columns) for x in self.orbitals.sides], int(self.orbitals.auxmol.nao))

    @property
    def sizes(self) -> dict[Space, int]:
        """The sizes of the spaces that the iterations work in, which are the domain's if there is one."""
        auxiliary = self.integrals.metric.size if self._is_compressed else int(self.orbitals.auxmol.nao)
        return sizes_of(self.fragments, [side.size for side in self.orbitals.sides], auxiliary)

    @property
    def rotations(self) -> dict[Space, np.ndarray]:
        """The rotation of each side from the correlated columns of `mo_coeff` to the working orbitals."""
        return dict(zip(self.method.sides, self.orbitals.rotations, strict=True))

    @cached_property
    def _inputs(self) -> tuple[dict[Tensor, np.ndarray], dict[Space, int]]:
        return input_arrays(self.options.inputs, self.method, self.orbitals.mf, self.whole_sizes)

    def factorizations(self, factors: Any) -> dict[str, Factorization]:
        """Return each block's factorization. A spin without occupied or virtual orbitals has nothing to fit."""
        chosen, sides = select_factorizations(factors, is_open=self.orbitals.is_open), self.orbitals.sides
        for channel, occupied, virtual in zip(self.method.channels, sides[::2], sides[1::2], strict=True):
            if self.orbitals.is_open and not has_amplitudes([occupied.size, virtual.size]):
                chosen |= dict.fromkeys(channel.integrals, DF())
        return chosen

    def _model(self, fragments: Fragments, sizes: Mapping[Space, int], factors: Any) -> Model:
        options, cluster = self.options, self.runner.cluster
        settings = {name: getattr(options, name) for name in ("objective", "doubles", "paths")}
        settings["prices"] = self.runner.backend.prices
        settings["factor_stages"] = frozenset(options.factor_stages)
        settings |= {"is_local": options.energy == "local", "has_domain": options.domain is not None}
        model = Model.of(fragments, sizes, self.factorizations(factors), **settings)
        return model.on_workers(len(cluster), cluster.worker_bytes) if cluster else model

    def model(self, factors: Any, points: int | None = None) -> Model:
        """Return the calculation's model in double precision. Without `points`, their number is estimated."""
        if points is None and not self.orbitals.is_empty:
            points = len(quadrature_for(self.orbitals.rough_energies, self.policy.quadrature_tolerance))
        sizes = {**self.sizes, self.method.quadrature: points or 1, **self._inputs[1]}
        return self._model(self.fragments, sizes, factors)

    @cached_property
    def choice(self) -> Choice:
        """The `factors`, once "auto" has chosen."""
        if self.orbitals.is_empty:
            return Choice(self.options.factors)
        room = self.options.max_memory * MB - held_bytes()
        return resolve_factors(self.options.factors, lambda x: in_storage_precision(self.model(x), self.policy), room)

    def system(
        self,
        *,
        status: Callable[[str], None] = lambda text: None,
        fitted: Mapping[str, Factorization] | None = None,
        after_fit: Callable[[str, Fit], None] = lambda name, fit: None,
        keep_exact: bool = False,
        allow_single: bool = False,
    ) -> System:
        """The `fitted` blocks need no fit. Unless `keep_exact`, integrals that no plan reads are then dropped."""
        orbitals = self.orbitals
        if orbitals.is_empty:
            raise InputError("there is nothing to correlate: no occupied or no virtual orbital is left")
        factorizations = {**self.factorizations(self.choice.factors), **(fitted or {})}
        energies = [np.linalg.eigvalsh(orbitals.fock(2 * side.key)) for side in orbitals.sides]
        points = quadrature_for(energies, self.policy.quadrature_tolerance)
        model = self.model(factorizations, len(points))
        for name, factorization in factorizations.items():
            factorization.check(orbitals.mol, orbitals.signature, tuple(orbitals.coefficients[side] for side in name))

        def timing(name: str) -> Any:
            status(name)
            return self.runner.timing(name)

        def plan(model: Model) -> Plans:
            with timing("planning"):
                return plan_within(model, self.options.max_memory, refuse_quickly=self._refuses_quickly)

        def fill(system: System) -> None:
            with timing("integrals"):
                arrays = Arrays(orbitals, self.integrals, system.plans, self.policy)
            with timing("fits"):
                for name, factorization in groups_of(factorizations).items():
                    system.fits[name] = arrays.fit(name, factorization, status, system.fits.get(name))
                    after_fit(name, system.fits[name])
            if any(system.plans.model.sizes[space] != rank for space, rank in arrays.ranks.items()):
                with timing("planning"):
                    fitted = system.plans.model.with_baths(None).resized(arrays.ranks)
                    system.plans = plans_for(fitted, system.plans.max_bytes)
            system.arrays = arrays.for_plans(system.plans, list(self._inputs[0].values()), keep_exact=keep_exact)
            with timing("bath"):
                system.baths = build_baths(system)
            _account_for_errors(system, arrays, orbitals)

        def reload(system: System, precision: int) -> None:
            system.release()
            system.arrays, system.baths = {}, []
            system.plans = plan(replace(model.with_points(len(system.quadrature)), entry_bytes=precision))
            fill(system)

        plans = plan(in_storage_precision(model, self.policy) if allow_single else model)
        system = System(plans, {}, orbitals.partition.counts, points, self.policy.quadrature_tolerance, self.runner)
        system.reload = partial(reload, system) if allow_single else None
        system.mp2 = self.mp2
        fill(system)
        return system


def ensure_solved(mf: Any, options: Options, warn: Callable[[str], None], last: State | None = None) -> list[str]:
    """Runs a mean field that has no orbitals, and refuses a solution that cannot be used. All our SCFs run here.

    `last` is the state at the geometry before. The result holds remarks on the choice of the state.
    """
    search = Search(mf, options.stability, partial(_mp2_energy, options=options), warn)
    if mf.mo_coeff is None:
        scratch.directory()
        basis.check_cores(mf.mol)
        scf_integrals.check_auxiliary(meanfield.hamiltonian_of(mf))
        scf_integrals.prepare(mf)
        search.run(last)
        for remark in search.remarks:
            logger.Logger(options.stdout, options.verbose).note("%s", remark)
    meanfield.check_solution(mf, options.allow_unconverged_scf)
    return search.remarks


def _mp2_energy(mf: Any, options: Options) -> float:
    """Return a mean field's MP2 correlation energy with a frozen core, or infinity if it has no gap."""
    # A set-up with a domain computes the whole molecule's MP2 energy, so we ask for one without fragments.
    plain = Options()
    plain.mo_coeff = mf.mo_coeff
    plain.frozen = chemical_core(mf.mol, meanfield.by_channel(mf, mf.mo_coeff), meanfield.occupations(mf))
    vars(plain).update(fragment=[], energy="local", domain=0, auxbasis=options.auxbasis, max_memory=options.max_memory)
    try:
        energies = Setup.of(mf, plain, lambda told_by_the_run: None).mp2
    except NoGap:
        return inf
    return energies["energy"] if energies else 0.0


def _account_for_errors(system: System, arrays: Arrays, orbitals: WorkingOrbitals) -> None:
    """Give a system the estimated errors of its factors, and their correction if there is one."""
    model, errors = system.plans.model, arrays.errors
    if model.factor_stages == {"environment"}:
        known, spins = (x for x in errors if x.lower() in ("ov", "vv")), len(model.method.channels)
        system.energy_errors = {x: energy_error(x.lower(), errors[x], orbitals.mol) / spins for x in known}
    if model.is_corrected:
        system.correction = Correction(model.method, arrays.direct, orbitals.coefficients, errors)
