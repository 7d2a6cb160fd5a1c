"""A calculation made ready for the solvers: its plans, their arrays, and the stages bound to those."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Space
from ..factorizations import Fit
from ..factorizations.laplace import Quadrature, fit_quadrature
from ..methods.amplitudes import Amplitudes
from ..methods.fragments import Fragments
from ..methods.method import Method
from .correction import Correction
from .plans.planning import Plans
from .policy import Policy
from .runner import Arrays, BoundStage, Runner


class Bath(NamedTuple):
    orbitals: Mapping[Space, np.ndarray]
    """Each side has the bath's orbitals as columns in the working orbitals, with the bath's own fragment first."""
    arrays: Arrays
    """These are the Fock blocks and the integrals in the bath's orbitals."""


class Baseline(NamedTuple):
    """The solution without fragments, which the local energy counts from."""

    energies: Mapping[str, float]
    """These are the whole molecule's energy and its parts."""
    shares: Mapping[str, np.ndarray]
    """Each fragment's own pairs have these shares in that energy and in its parts."""
    singles: Amplitudes


class System:
    """The arrays and plans that the solvers work on. Get one from `MPCC.build`.

    Everything in it is in the working orbitals, in which the fragments come first.

    Attributes:
        fragment_block (tuple): Where the fragments are in `t1`, as two slices. An open shell has them for each spin.
    """

    def __init__(
        self,
        plans: Plans,
        arrays: Arrays,
        fragment_sizes: Sequence[Sequence[int]],
        points: Quadrature,
        tolerance: float,
        runner: Runner,
    ):
        self.plans = plans
        self.arrays = dict(arrays)
        self.runner = runner
        cuts = [slice(sum(sizes[side] for sizes in fragment_sizes)) for side in range(len(self.method.sides))]
        self.fragment_block = self.method.packed(zip(cuts[::2], cuts[1::2], strict=True))
        self.quadrature, self._tolerance = points, tolerance
        self.baths: list[Bath] = []
        self.correction: Correction | None = None
        self.fits: dict[str, Fit] = {}
        self.energy_errors: dict[str, float] = {}
        """About what each block's factors leave in the energy without a correction."""
        self.reload: Any = None
        self.mp2: Mapping[str, float] | None = None
        self.baseline: Baseline | None = None
        self._bound: dict[tuple[str, int | None], BoundStage] = {}

    @property
    def method(self) -> Method:
        return self.plans.model.method

    @property
    def fragments(self) -> Fragments:
        return self.plans.model.fragments

    @property
    def precision(self) -> int:
        return self.plans.model.entry_bytes

    def zero_singles(self) -> Amplitudes:
        sizes, singles = self.plans.model.sizes, self.method.singles
        return Amplitudes((name, np.zeros([sizes[x] for x in block.tensor.spaces])) for name, block in singles.items())

    def stage(self, name: str, fragment: int | None = None, constants: Arrays | None = None) -> BoundStage:
        """It stays bound until `release`. By default its constants are the molecule's."""
        if (name, fragment) not in self._bound:
            self._bound[name, fragment] = self.bind(name, fragment, constants)
        return self._bound[name, fragment]

    def bind(self, name: str, fragment: int | None = None, constants: Arrays | None = None) -> BoundStage:
        return self.runner.bind(self.plans.planned[name], self.arrays if constants is None else constants, fragment)

    def release(self) -> None:
        """Free the hoisted tensors and the workspace. They are made again when needed."""
        self._bound.clear()
        self.runner.workspace.release()

    def points(self, error: float = 0.0) -> Quadrature:
        """The quadrature, or a shorter one if a larger relative error will do. Workers always take all points."""
        is_full = error <= self._tolerance or self.runner.cluster
        return self.quadrature if is_full else self.quadrature.shortened(error)

    def cover(self, lower: float, upper: float) -> bool:
        """Refit the quadrature if the denominators have left its range. Says whether it did."""
        if self.quadrature.covers(lower, upper):
            return False
        self.quadrature = fit_quadrature(lower, upper, self._tolerance, at_least=len(self.quadrature))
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
        with self.runner.timing("correction"):
            at = amplitudes.only(self.method.singles).keyed(self.method.tensors)
            for name in self.correction.stages:
                at |= self.bind(name).run(at)[0]
            self.release()
            self.correction.refresh(self.arrays, amplitudes.only(self.method.singles), at, self.precision)
