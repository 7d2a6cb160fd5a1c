"""L = E + λ·R, which the multipliers λ make stationary in the amplitudes. Its slopes by f and J are the densities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Tensor
from ..chemistry.direct import Wanted
from ..factorizations.laplace import FINEST, Quadrature, fit_quadrature
from ..methods.amplitudes import Amplitudes
from ..methods.spectrum import Spectrum
from ..optimizer.plan import SINGLE
from ..stages.budget import Budget
from ..stages.runner import Arrays
from ..stages.system import System
from .linear import LinearSolver
from .pullbacks import Differentiator, Pullback, too_little_memory
from .stages import ENERGY, FOCK, ITERATIONS, RESIDUALS

QUADRATURE_GAIN = 10
"""A quadrature's slope is less accurate than its value, so derivatives take one that is so many times finer."""


class Converged(NamedTuple):
    """The point at which a run has converged."""

    system: System
    singles: Amplitudes
    multipliers: Amplitudes
    """This is the Λ that holds the fragments' doubles, not the multipliers of the Lagrangian."""
    spectrum: Spectrum


class Lagrangian:
    """The Lagrangian at given singles, and at the Λ that holds the fragments' doubles. Without a Λ it is MP2's."""

    def __init__(
        self, tools: Differentiator, arrays: Arrays, points: Quadrature, singles: Amplitudes, held: Amplitudes
    ):
        self._tools = tools
        self._points = points
        self._method = tools.model.method
        self._is_held = bool(held)
        self._unknowns = {name: self._method.tensors[name] for name in singles}
        self._unknowns |= {name: self._method.multipliers[name] for name in held}
        self._zero = (singles | held) * 0.0
        arrays = {**arrays, **(singles | held).keyed(self._unknowns)}
        self._spectrum = Spectrum(self._method, tools.runner.bind(tools.planned(FOCK), arrays).run(arrays)[0])
        eigensystem = self._spectrum.eigensystem(for_single_precision=tools.model.entry_bytes == SINGLE)
        self._arrays = arrays | eigensystem | self._spectrum.exponentials(points)

    def multipliers(self, solver: LinearSolver) -> Amplitudes:
        """Return a multiplier for each residual of the singles, of either level, and of the fragments' doubles."""
        if not (by := list(self._unknowns.values())):
            return Amplitudes()
        energy = self._tools.pullback("lambda", ENERGY[self._is_held], by, self._arrays)
        constant = self._step(self._slopes(energy, [{"energy": 1.0}]))
        residuals = self._tools.pullback("lambda", RESIDUALS[self._is_held], by, self._arrays, ITERATIONS)
        return solver.root("the multipliers", constant, lambda x: self._step(self._slopes(residuals, self._weights(x))))

    def densities(self, multipliers: Amplitudes, by: Sequence[Tensor]) -> Iterable[Amplitudes]:
        """Yield the slopes by some constants, in parts that add up. The caller holds their sum meanwhile."""
        tools = self._tools.less(sum(self._tools.model.bytes(*tensor.spaces) for tensor in by))
        parts: list[tuple[Any, Sequence[Mapping]]] = [(ENERGY, [{"energy": 1.0}])]
        if multipliers:
            parts.append((RESIDUALS, self._weights(multipliers)))
        for stages, weights in parts:
            yield self._slopes(tools.pullback("densities", stages[self._is_held], by, self._arrays), weights)

    def _slopes(self, pullback: Pullback, weights: Sequence[Mapping]) -> Amplitudes:
        pull = pullback.start()
        slopes = pull(weights)
        return slopes | pull([self._spectrum.slopes_by_fock(slopes, self._points)])

    def _weights(self, multipliers: Amplitudes) -> list[Amplitudes]:
        """Return the weights of the low level's residuals in the Lagrangian, and those of the high level's."""
        fragments = self._tools.model.fragments
        singles = multipliers.only(self._method.singles)
        if not self._is_held:
            return [singles, Amplitudes()]
        parts = [fragments.part(singles, number) for number in range(len(fragments))]
        own = {name: Amplitudes(enumerate(part[name] for part in parts)) for name in singles}
        return [fragments.clear(singles.map(np.copy)), multipliers | own]

    def _step(self, slopes: Amplitudes) -> Amplitudes:
        """Return the preconditioned slopes. The doubles' residual is Λ plus smaller terms, so it stays as it is."""
        by_name = self._zero + Amplitudes({name: slopes[tensor] for name, tensor in self._unknowns.items()})
        return self._method.symmetrized(by_name | self._spectrum.divided_by_gaps(by_name))


class FixedOrbitals:
    """The derivatives of a finished calculation while its orbitals stay as they are, always on the DF integrals."""

    def __init__(self, converged: Converged, known: dict[str, Any], budget: Budget, solver: LinearSolver):
        system = converged.system
        error = max(system.quadrature.error / QUADRATURE_GAIN, FINEST)
        lowest, highest = converged.spectrum.denominator_range
        self._points = fit_quadrature(lowest, highest, error)
        model = system.plans.model.with_baths(None).without_factors().with_points(len(self._points))
        self.method = model.method
        self.tools = Differentiator(model, system.runner, budget)
        self._converged = converged
        self._known = known
        self._solver = solver

    def multipliers(self) -> list[Amplitudes]:
        """Return the multipliers of each Lagrangian, which are solved for only once."""
        if "multipliers" not in self._known:
            with self.tools.runner.timing("lambda"):
                self._known["multipliers"] = [lagrangian.multipliers(self._solver) for lagrangian in self._lagrangians]
            self.tools.runner.workspace.release()
        return self._known["multipliers"]

    def slopes(self, by: Sequence[Tensor]) -> dict[Tensor, np.ndarray]:
        """Return the slopes of the energy by blocks of f or J, or by the local energy's projectors."""
        multipliers = self.multipliers()
        total: dict[Tensor, np.ndarray] = {}
        with self.tools.runner.timing("densities"):
            for lagrangian, own in zip(self._lagrangians, multipliers, strict=True):
                for part in lagrangian.densities(own, by):
                    for tensor in by:
                        slope = part.pop(tensor)
                        total[tensor] = np.add(total[tensor], slope, out=slope) if tensor in total else slope
        del self._lagrangians  # This also frees any integrals that were made for them.
        self.tools.runner.workspace.release()
        return total

    @cached_property
    def _lagrangians(self) -> list[Lagrangian]:
        """The Lagrangian of the energy. A local energy has a second one, for MP2's part."""
        converged = self._converged
        model = self.tools.model
        states = [(converged.singles, converged.multipliers if model.fragments else Amplitudes())]
        if model.fragments and converged.system.baseline:
            states.append((converged.system.baseline.singles, Amplitudes()))
        made = self._missing_integrals()
        tools = self.tools.less(sum(array.nbytes for array in made.values()))
        return [Lagrangian(tools, converged.system.arrays | made, self._points, *state) for state in states]

    def _missing_integrals(self) -> dict[Tensor, np.ndarray]:
        """Return in memory the blocks of J that the run has left on disk, or has never made."""
        system = self._converged.system
        model = self.tools.model
        wanted = {}
        for name, tensor in self.method.integrals.items():
            if not isinstance(system.arrays.get(tensor), np.ndarray):
                left, right = (system.setup.orbitals.coefficients[key] for key in name)
                wanted[tensor] = Wanted(left, right, f"f{model.entry_bytes}")
        if not wanted:
            return {}
        spare_bytes = self.tools.room - model.stored_bytes(*wanted)
        if spare_bytes < 0:
            raise too_little_memory(self.tools.budget, -spare_bytes)
        return dict(zip(wanted, system.setup.integrals.within(spare_bytes).blocks(list(wanted.values())), strict=True))
