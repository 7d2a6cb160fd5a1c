"""A calculation made ready for the solvers: its plans, their arrays, and the stages bound to those."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..factorizations import Factorization
from ..factorizations.laplace import Quadrature, fit_quadrature
from ..factorizations.validation import energy_error
from ..methods.amplitudes import Amplitudes
from ..methods.fragments import Fragments
from ..methods.method import Method
from ..sides import without_spin
from .constants import AfterFit, Constants, constants_of, planned
from .correction import Correction
from .journal import Journal
from .policy import Policy
from .runner import Arrays, BoundStage
from .setup import Setup
from .sizing.dimensions import in_storage_precision, make_model


class Baseline(NamedTuple):
    """The solution without fragments, which the local energy counts from."""

    energies: Mapping[str, float]
    """These are the whole molecule's energy and its parts."""
    shares: Mapping[str, np.ndarray]
    """Each fragment's own pairs have these shares in that energy and in its parts."""
    singles: Amplitudes


def build_system(
    setup: Setup,
    journal: Journal,
    *,
    allow_single: bool = False,
    fitted: Mapping[str, Factorization] | None = None,
    after_fit: AfterFit | None = None,
    keep_exact: bool = False,
) -> System:
    """Plan a calculation, and compute its constants.

    Args:
        setup: The calculation's orbitals, options and budget.
        journal: It gets the name of each step, and any warning.
        allow_single: Keep the integrals in single precision if the tolerances allow it.
        fitted: Factors for some blocks, which then need no fit.
        after_fit: It is given each fit as soon as that is done.
        keep_exact: Keep the integrals that only the fits have read.
    """
    if setup.is_empty:
        raise InputError("there is nothing to correlate: no occupied or no virtual orbital is left")
    factorizations = {**setup.factorizations, **(fitted or {})}
    model = make_model(setup.sizing.iterations, setup.options, setup.budget, factorizations)
    for name, factorization in factorizations.items():
        orbitals = tuple(setup.orbitals.coefficients[key] for key in name)
        factorization.check(setup.reference.mol, setup.reference.signature, orbitals)
    plans = planned(setup, in_storage_precision(model, setup.options) if allow_single else model, journal)
    constants = constants_of(setup, plans, factorizations, journal, after_fit=after_fit, keep_exact=keep_exact)
    return System(setup, constants, factorizations, journal)


class System:
    """The arrays and plans that the solvers work on. Get one from `MPCC.build`.

    Everything in it is in the working orbitals, in which the fragments come first.

    Attributes:
        fragment_block (tuple): Where the fragments are in `t1`, as two slices. An open shell has them for each spin.
    """

    def __init__(
        self, setup: Setup, constants: Constants, factorizations: Mapping[str, Factorization], journal: Journal
    ):
        self.setup = setup
        self.runner = setup.runner
        self.quadrature = setup.quadrature
        self.baseline: Baseline | None = None
        """A solver leaves this here once the local energy has needed it."""
        self._factorizations = factorizations
        self._journal = journal
        self._bound: dict[tuple[str, int | None], BoundStage] = {}
        self._take(constants)
        blocks = (tuple(slice(self.fragments.total[side]) for side in x.sides) for x in self.method.channels)
        self.fragment_block = self.method.packed(blocks)

    def _take(self, constants: Constants) -> None:
        self.plans = constants.plans
        self.arrays = constants.arrays
        self.baths = constants.baths
        self.fits = constants.fits
        self._fit_errors = constants.errors
        self.correction: Correction | None = None
        if self.plans.model.is_corrected:
            orbitals = self.setup.orbitals.coefficients
            self.correction = Correction(self.method, constants.integrals, orbitals, constants.errors)

    @property
    def method(self) -> Method:
        return self.plans.model.method

    @property
    def fragments(self) -> Fragments:
        return self.plans.model.fragments

    @property
    def precision(self) -> int:
        """The number of bytes in an entry of the integrals."""
        return self.plans.model.entry_bytes

    @property
    def energy_errors(self) -> dict[str, float]:
        """An estimate of what each block's factors leave in the energy without a correction, where there is one."""
        if self.plans.model.factor_stages != {"environment"}:
            return {}
        errors = {}
        for name, fit_error in self._fit_errors.items():
            if without_spin(name) in ("ov", "vv"):
                in_both_spins = energy_error(without_spin(name), fit_error, self.setup.reference.mol)
                errors[name] = in_both_spins / len(self.method.channels)
        return errors

    def zero_singles(self) -> Amplitudes:
        sizes = self.plans.model.sizes
        singles = self.method.singles
        return Amplitudes((name, np.zeros([sizes[x] for x in block.tensor.spaces])) for name, block in singles.items())

    def zero_doubles(self) -> Amplitudes:
        """Return zeros for the doubles of each fragment."""
        parts = []
        for number in range(len(self.fragments)):
            sizes = {side.whole: size for side, size in self.fragments.sizes_of(number).items()}
            shapes = {name: [sizes[x] for x in block.tensor.spaces] for name, block in self.method.doubles.items()}
            parts.append(Amplitudes(shapes).map(np.zeros))
        return self.with_doubles_on_device(self.fragments.gathered(parts))

    def stage(self, name: str, fragment: int | None = None, constants: Arrays | None = None) -> BoundStage:
        """Return a stage that stays bound to its constants until `release`. By default those are the molecule's."""
        if (name, fragment) not in self._bound:
            self._bound[name, fragment] = self.bind(name, fragment, constants)
        return self._bound[name, fragment]

    def bind(self, name: str, fragment: int | None = None, constants: Arrays | None = None) -> BoundStage:
        """Return a stage that is bound to its constants for as long as the caller keeps it."""
        bound = self.runner.bind(self.plans.planned[name], self.arrays if constants is None else constants, fragment)
        return replace(bound, left_on_device=self.method.doubles)

    def on_device(self, array: Any) -> Any:
        """Return an array as one of the back end's, which is where the solvers keep the doubles."""
        return self.runner.backend.put(array, float)

    def with_doubles_on_device(self, amplitudes: Amplitudes) -> Amplitudes:
        """Return amplitudes from outside the iterations as the solvers keep them. The singles stay NumPy's."""
        return amplitudes | amplitudes.only(self.method.doubles).map(self.on_device)

    def release(self) -> None:
        """Free the hoisted tensors and the workspace. They are made again when needed."""
        self._bound.clear()
        self.runner.workspace.release()

    def reload(self, precision: int) -> None:
        """Plan the calculation again, and compute its integrals in a higher precision. The fits stay."""
        model = self.plans.model.with_baths(None).with_points(len(self.quadrature))
        plans = planned(self.setup, replace(model, entry_bytes=precision), self._journal)
        self.release()
        self.arrays.clear()
        self.baths.clear()
        self._take(constants_of(self.setup, plans, self._factorizations, self._journal, known_fits=self.fits))

    def points(self, error: float = 0.0) -> Quadrature:
        """Return the quadrature, or a shorter one if a larger relative error will do. Workers take all points."""
        is_full = error <= self.setup.options.policy.quadrature_tolerance or self.runner.cluster
        return self.quadrature if is_full else self.quadrature.shortened(error)

    def cover(self, lower: float, upper: float) -> bool:
        """Refit the quadrature if the denominators have left its range, and return whether they had."""
        if self.quadrature.covers(lower, upper):
            return False
        tolerance = self.setup.options.policy.quadrature_tolerance
        self.quadrature = fit_quadrature(lower, upper, tolerance, at_least=len(self.quadrature))
        if len(self.quadrature) > self.plans.model.sizes[self.method.quadrature]:
            self.release()
            self.plans = self.plans.with_points(len(self.quadrature))
        return True

    def is_correction_due(self, amplitudes: Amplitudes, policy: Policy) -> bool:
        """Return whether the error that the factors leave at these singles calls for another exact pass."""
        singles = amplitudes.only(self.method.singles)
        return self.correction is not None and policy.is_correction_due(*self.correction.errors(singles))

    def correct_at(self, amplitudes: Amplitudes) -> None:
        """Make the products of the corrected factors exact at these singles."""
        assert self.correction
        singles = amplitudes.only(self.method.singles)
        with self.runner.timing("correction"):
            at = singles.keyed(self.method.tensors)
            for name in self.correction.stages:
                at |= self.bind(name).run(at)[0]
            self.release()
            self.correction.refresh(self.arrays, singles, at, self.precision)
