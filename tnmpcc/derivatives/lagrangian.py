"""L = E + λ·R, which the multipliers λ make stationary in the amplitudes. Its slopes by f and J are the densities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra import Tensor
from ..chemistry.direct import Wanted
from ..factorizations.covariance import rotated
from ..factorizations.laplace import FINEST, Quadrature, fit_quadrature
from ..methods.amplitudes import Amplitudes
from ..methods.method import Scope
from ..methods.spectrum import Spectrum
from ..optimizer.plan import SINGLE
from ..stages.plans.memory import spare_bytes
from ..stages.runner import Arrays
from ..stages.setup import Setup
from .linear import LinearSolver
from .pullbacks import Differentiator, Pullback, too_little_memory
from .stages import ENERGY, FOCK, ITERATIONS, RESIDUALS

QUADRATURE_GAIN = 10
"""A quadrature's slope is less accurate than its value, so derivatives take one that is so many times finer."""


class Lagrangian:
    """The Lagrangian at given singles, and at the Λ that holds the fragments' doubles. Without a Λ it is MP2's."""

    def __init__(
        self, tools: Differentiator, arrays: Arrays, points: Quadrature, singles: Amplitudes, held: Amplitudes
    ):
        self._tools, self._points, self._method, self._is_held = tools, points, tools.model.method, bool(held)
        self._unknowns = {name: self._method.tensors[name] for name in singles}
        self._unknowns |= {name: self._method.multipliers[name] for name in held}
        self._zero = (singles | held) * 0.0
        arrays = {**arrays, **(singles | held).keyed(self._unknowns)}
        self._spectrum = Spectrum(self._method, tools.runner.bind(tools.planned(FOCK), arrays).run(arrays)[0])
        eigensystem = self._spectrum.eigensystem(for_single_precision=tools.model.entry_bytes == SINGLE)
        self._arrays = arrays | eigensystem | self._spectrum.exponentials(points)

    def multipliers(self, solver: LinearSolver) -> Amplitudes:
        """One for each singles residual, of whichever level it is, and one for each of the fragments' doubles."""
        if not (by := list(self._unknowns.values())):
            return Amplitudes()
        energy = self._tools.pullback("lambda", ENERGY[self._is_held], by, self._arrays)
        constant = self._step(self._slopes(energy, [{"energy": 1.0}]))
        residuals = self._tools.pullback("lambda", RESIDUALS[self._is_held], by, self._arrays, ITERATIONS)
        return solver.root("the multipliers", constant, lambda x: self._step(self._slopes(residuals, self._weights(x))))

    def densities(self, multipliers: Amplitudes, by: Sequence[Tensor]) -> Iterable[Amplitudes]:
        """The slopes by some constants, in parts that add up."""
        parts = (ENERGY, [{"energy": 1.0}]), (RESIDUALS, self._weights(multipliers))
        for stages, weights in parts[: 1 + bool(multipliers)]:
            yield self._slopes(self._tools.pullback("densities", stages[self._is_held], by, self._arrays), weights)

    def _slopes(self, pullback: Pullback, weights: Sequence[Mapping]) -> Amplitudes:
        pull = pullback.start()
        slopes = pull(weights)
        return slopes | pull([self._spectrum.slopes_by_fock(slopes, self._points)])

    def _weights(self, multipliers: Amplitudes) -> list[Amplitudes]:
        """Return the weights of the low level's residuals in the Lagrangian, and those of the high level's."""
        fragments, singles = self._tools.model.fragments, multipliers.only(self._method.singles)
        if not self._is_held:
            return [singles, Amplitudes()]
        parts = [fragments.part(singles, number) for number in range(len(fragments))]
        own = {name: Amplitudes(enumerate(part[name] for part in parts)) for name in singles}
        return [fragments.clear(singles.map(np.copy)), multipliers | own]

    def _step(self, slopes: Amplitudes) -> Amplitudes:
        """The doubles' residual is Λ plus smaller terms, so only the singles need a preconditioner."""
        by_name = self._zero + Amplitudes({name: slopes[tensor] for name, tensor in self._unknowns.items()})
        return self._method.symmetrized(by_name | self._spectrum.divided_by_gaps(by_name))


class FixedOrbitals:
    """The derivatives of a finished calculation while its orbitals stay as they are, always on the DF integrals."""

    def __init__(self, solution: Any, max_memory: float, solver: LinearSolver):
        system, self._solution, self._solver = solution.system, solution, solver
        error = max(system.quadrature.error / QUADRATURE_GAIN, FINEST)
        lowest, highest = solution.state.spectrum.denominator_range
        self._points = fit_quadrature(lowest, highest, error)
        model = system.plans.model.with_baths(None).in_scope(Scope.OWN_ORBITALS).with_points(len(self._points))
        self.tools, self.method = Differentiator(model, solution.setup.runner, max_memory), model.method

    @cached_property
    def _lagrangians(self) -> list[Lagrangian]:
        """The local energy has a second one, for MP2's part."""
        solution, arrays = self._solution, self._constants()
        states = [(solution.amplitudes.only(self.method.singles), solution.state.multipliers)]
        if not self.tools.model.fragments:
            states = [(states[0][0], Amplitudes())]
        elif self.tools.model.is_local:
            states.append((solution.mp2_singles, Amplitudes()))
        return [Lagrangian(self.tools, arrays, self._points, *state) for state in states]

    def _constants(self) -> dict[Any, Any]:
        """Return the run's constant arrays in memory, with any integrals that it has left on disk or has never made."""
        setup, arrays, tools = self._solution.setup, dict(self._solution.system.arrays), self.tools
        missing = {name: x for name, x in self.method.integrals.items() if not isinstance(arrays.get(x), np.ndarray)}
        if sides := [tuple(setup.orbitals.coefficients[key] for key in name) for name in missing]:
            # A pass holds them in double precision too, as triangles.
            needed = sum(tools.model.stored_bytes(x) + tools.model.bytes(*x.spaces) / 2 for x in missing.values())
            if needed > tools.room:
                raise too_little_memory(tools.max_memory, needed - tools.room)
            direct = replace(setup.integrals, spare_bytes=spare_bytes(tools.max_memory))
            arrays |= zip(
                missing.values(),
                direct.blocks([Wanted(x[0], x[1], f"f{tools.model.entry_bytes}") for x in sides]),
                strict=True,
            )
        return arrays

    def multipliers(self) -> list[Amplitudes]:
        """They are kept with the solution."""
        derived = self._solution.derived
        if "multipliers" not in derived:
            with self.tools.runner.timing("lambda"):
                derived["multipliers"] = [lagrangian.multipliers(self._solver) for lagrangian in self._lagrangians]
            self.tools.runner.workspace.release()
        return derived["multipliers"]

    def slopes(self, by: Sequence[Tensor]) -> dict[Tensor, np.ndarray]:
        """Return the slopes of the energy by blocks of f or J, or by the local energy's projectors."""
        total, multipliers = dict[Tensor, np.ndarray](), self.multipliers()
        with self.tools.runner.timing("densities"):
            for lagrangian, own in zip(self._lagrangians, multipliers, strict=True):
                for part in lagrangian.densities(own, by):
                    for tensor in by:
                        slope = part.pop(tensor)
                        total[tensor] = np.add(total[tensor], slope, out=slope) if tensor in total else slope
        del self._lagrangians  # and with them, any integrals that were made for them
        self.tools.runner.workspace.release()
        return total


def singles_as_in_pyscf(setup: Setup, multipliers: Amplitudes) -> Any:
    """l1, in the correlated columns of `mo_coeff`. PySCF weighs a closed shell's residual with twice that."""
    method, back = setup.method, {space: rotation.T for space, rotation in setup.rotations.items()}
    blocks = zip(method.singles_arrays(multipliers, setup.sizes), method.channels, strict=True)
    return method.packed(rotated(block, channel.pairs, back) * len(method.channels) / 2 for block, channel in blocks)


def doubles_as_in_pyscf(setup: Setup, multipliers: Amplitudes) -> Any:
    """l2 in the same orbitals. It is zero outside the fragments."""
    method, fragments, doubles = setup.method, setup.fragments, []
    for name, kind in method.doubles.items():
        spaces = kind.tensor.spaces
        total = np.zeros([setup.sizes[space] for space in spaces])
        for number, block in multipliers.get(name, {}).items():
            total += rotated(block, spaces, {x: y.T[fragments.where(number, [x])] for x, y in setup.rotations.items()})
        # PySCF weighs a closed shell's residual with 2 l2 less its exchange, and each pair of equal spins only once.
        doubles.append((2 * total + total.mT) / 3 if len(method.channels) == 1 else len(kind.tensor.signs) * total)
    return method.packed(doubles)
