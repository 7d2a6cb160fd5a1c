"""From a mean field to a `System`. The cheap steps, in which bad input is refused, come first."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra import Space, Tensor
from ..chemistry import basis, meanfield, scratch
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals.fragments import as_list
from ..chemistry.orbitals.partition import avas_references
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import InputError
from ..executor.dask.cluster import Cluster
from ..factorizations import Factorization, Fit
from ..factorizations.protocol import groups_of
from ..factorizations.selection import select_factorizations
from ..methods.doubles import quadrature_for, quadrature_tolerance
from ..methods.equations import working_equations
from ..methods.inputs import input_arrays
from ..methods.iterations import ENVIRONMENT
from ..networks.correction import t1_0
from ..networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from .arrays import Arrays
from .correction import Correction, energy_error, is_complete
from .model import Model
from .natural import pair_densities
from .options import Options
from .plans.choice import Choice, resolve_factors
from .plans.memory import MB, held_bytes, plan_within
from .plans.reuse import plans_for
from .system import System


def cluster_of(options: Options) -> Cluster | None:
    return None if options.client is None else Cluster(options.client, options.max_memory * MB)


def choose_orbitals(mf: Any, options: Options, cluster: Cluster | None, warn: Callable[[str], None]) -> WorkingOrbitals:
    """Runs the mean field if need be, but first checks what can be checked without it."""
    fragments = as_list(options.fragment)
    scratch.directory()
    basis.check_cores(mf.mol, warn)
    auxmol = auxiliary_molecule(mf.mol, options.auxbasis, warn)
    avas_references(mf.mol, fragments)
    meanfield.ensure_solved(mf, options.allow_unconverged_scf)
    orbitals = WorkingOrbitals(mf, auxmol, options.mo_coeff, options.frozen, fragments, warn)
    orbitals.finish(pair_densities(orbitals, options.max_memory, cluster))
    return orbitals


def choose_factors(orbitals: WorkingOrbitals, options: Options, cluster: Cluster | None) -> Choice:
    def model_for(factors: Any) -> Model:
        model = model_of(orbitals, options, cluster, factors=factors)
        return model.for_tolerances(options.conv_tol, options.conv_tol_normt)

    if orbitals.is_empty:
        return Choice(options.factors)
    return resolve_factors(options.factors, model_for, options.max_memory * MB - held_bytes())


def build_system(
    orbitals: WorkingOrbitals,
    options: Options,
    cluster: Cluster | None = None,
    *,
    status: Callable[[str], None] = lambda text: None,
    factors: Any = None,
    fitted: Mapping[str, Factorization] | None = None,
    after_fit: Callable[[str, Fit], None] = lambda name, fit: None,
    keep_exact: bool = False,
    single_precision: bool = False,
) -> System:
    """Plans, then integrals, fits and the bath. `factors` is the option once "auto" has chosen; `fitted` are reused.

    With `single_precision`, that is used if the tolerances allow it. Unless `keep_exact`, J_vv is dropped once it is
    fitted, if no plan reads it.
    """
    if orbitals.is_empty:
        raise InputError("there is nothing to correlate: no occupied or no virtual orbital is left")
    factors = choose_factors(orbitals, options, cluster).factors if factors is None else factors
    factorizations = {**select_factorizations(factors), **(fitted or {})}
    tolerance, clock = quadrature_tolerance(options.conv_tol), _Clock(status)
    points = quadrature_for(np.linalg.eigvalsh(orbitals.fock("oo")), np.linalg.eigvalsh(orbitals.fock("vv")), tolerance)
    model = model_of(orbitals, options, cluster, len(points), factorizations)
    model = model.for_tolerances(options.conv_tol, options.conv_tol_normt) if single_precision else model
    for name, factorization in factorizations.items():
        factorization.check(orbitals.mol, orbitals.signature, tuple(orbitals.coefficients[side] for side in name))
    inputs = list(_inputs(orbitals, options)[0].values())

    with clock.timing("planning"):
        plans = plan_within(model, options.max_memory)
    with clock.timing("integrals"):
        arrays = Arrays(orbitals, plans, cluster)
    with clock.timing("fits"):
        fits = {}
        for name, factorization in groups_of(factorizations).items():
            fits[name] = arrays.fit(name, factorization, status)
            after_fit(name, fits[name])
    if any(plans.model.sizes[space] != rank for space, rank in arrays.ranks.items()):
        with clock.timing("planning"):
            plans = plans_for(plans.model.without_bath().resized(arrays.ranks), plans.max_bytes)

    constants = arrays.for_plans(plans, inputs, keep_exact=keep_exact)
    system = System(plans, constants, orbitals.partition.fragment_sizes, points, tolerance, cluster)
    with clock.timing("bath"):
        system.build_bath()
    _account_for_errors(system, arrays, orbitals)
    system.fits, system.timings = fits, clock.seconds
    return system


def _account_for_errors(system: System, arrays: Arrays, orbitals: WorkingOrbitals) -> None:
    """Those of the factors: their estimates, and their correction if there is one."""
    model, errors = system.plans.model, arrays.errors
    if model.factor_stages == {"environment"}:
        system.energy_errors = {x: energy_error(x, errors[x], orbitals.mol) for x in errors.keys() & {"ov", "vv"}}
    if model.is_corrected:
        complete = is_complete(model.equations[stock] for stock in ENVIRONMENT)
        system.correction = Correction(arrays.direct, orbitals.coefficients["v"], arrays[t1_0], errors["vv"], complete)


def sizes_of(orbitals: WorkingOrbitals) -> dict[Space, int]:
    fragments = orbitals.partition.fragment_sizes
    return {
        occupied: len(orbitals.partition.occupied.columns),
        virtual: len(orbitals.partition.virtual.columns),
        auxiliary: int(orbitals.auxmol.nao),
        fragment_occupied: sum(occ for occ, _ in fragments),
        fragment_virtual: sum(vir for _, vir in fragments),
    }


def model_of(
    orbitals: WorkingOrbitals, options: Options, cluster: Cluster | None, points: int | None = None, factors: Any = None
) -> Model:
    """Without `points`, their number is judged by `mo_energy`, so as to need no integral."""
    if points is None and not orbitals.is_empty:
        occ, vir = (np.asarray(orbitals.mf.mo_energy)[side.columns] for side in orbitals.sides)
        points = len(quadrature_for(occ, vir, quadrature_tolerance(options.conv_tol)))
    factorizations = select_factorizations(options.factors if factors is None else factors)
    sizes = {**sizes_of(orbitals), quadrature: points or 1, **_inputs(orbitals, options)[1]}
    model = Model.of(sizes, factorizations, options.objective, options.doubles, options.equations)
    model = replace(model, paths=options.paths, factor_stages=frozenset(options.factor_stages))
    return model.on_workers(len(cluster), cluster.worker_bytes) if cluster else model


def _inputs(orbitals: WorkingOrbitals, options: Options) -> tuple[dict[Tensor, np.ndarray], dict[Space, int]]:
    equations = list(working_equations(options.equations).values())
    return input_arrays(options.inputs, equations, orbitals.mf, sizes_of(orbitals))


class _Clock:
    def __init__(self, status: Callable[[str], None]):
        self._status = status
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        self._status(name)
        started = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started
