"""The response of the orbitals, from the last choice that was made to the first. Each adds to the densities.

With δC = C κ for the orbitals C, the energy changes by Σ G[p,q] κ[p,q]. The antisymmetric part of G is the orbital
gradient, and is zero once all have responded. The symmetric part is what the change in the overlap meets.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra import Space, Tensor
from ..chemistry import meanfield
from ..chemistry.matrices import Matrix, pass_back
from ..chemistry.orbitals.partition import Side, avas_references, has_amplitudes
from ..chemistry.orbitals.weights import MinimalBasis, Weights
from ..chemistry.orbitals.working import WorkingOrbitals
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..methods.fragments import Fragments
from ..methods.spectrum import SMALLEST_GAP, Spectrum
from ..stages.plans.memory import spare_bytes
from .boundaries import Boundaries, Tracer
from .lagrangian import FixedOrbitals
from .limits import dropped_functions
from .linear import LinearSolver

NO_RESPONSE = 1e-10
"""Below this slope by their densities, the natural orbitals have no boundary: they are all taken, or none."""
LOOSEST_RESPONSE = 5e-8
"""The gradient feels an error in the orbitals' response far more than one in the multipliers."""


class Frame:
    """All orbitals of one channel, with the slopes of the energy by the matrices between them.

    They lie in this order: frozen occupied, working occupied, working virtual, frozen virtual. Last come any
    combinations of basis functions that the mean field has dropped, in which there is no density.
    """

    def __init__(self, orbitals: WorkingOrbitals, channel: int, *, with_dropped: bool = False):
        sides, filled = orbitals.sides[2 * channel : 2 * channel + 2], meanfield.occupations(orbitals.mf)[channel]
        every, is_frozen = np.eye(len(filled)), ~np.isin(range(len(filled)), [n for x in sides for n in x.columns])
        working = [every[:, side.columns] @ orbitals.rotations[side.place] for side in sides]
        blocks = every[:, is_frozen & (filled > 0)], *working, every[:, is_frozen & (filled == 0)]
        ends = np.cumsum([block.shape[1] for block in blocks])
        dropped = (
            dropped_functions(orbitals.mol, orbitals.mo_coeff[channel])
            if with_dropped
            else np.empty((orbitals.mol.nao, 0))
        )
        self.rotation = np.hstack([*blocks, np.zeros((len(filled), dropped.shape[1]))])
        """From the columns of `mo_coeff`."""
        self.coefficients = np.hstack([orbitals.mo_coeff[channel] @ np.hstack(blocks), dropped])
        self.dropped = slice(ends[3], None)
        self.fock = self.coefficients.T @ orbitals.fock_and_energy[0][channel] @ self.coefficients
        self.occupied, self.virtual = slice(0, ends[1]), slice(ends[1], ends[3])
        self.working = {side.key: slice(*ends[n : n + 2]) for n, side in enumerate(sides)}
        self.occupations = np.where(np.arange(len(self.fock)) < ends[1], 1.0 if orbitals.is_open else 2.0, 0.0)
        self.density = np.zeros(self.fock.shape)
        """The slope by f: the one-particle density, less the mean field's."""
        self.integrals = self.three_index = np.zeros((0, *self.fock.shape))
        """J, and the slope by it."""
        self.weights: dict[int, np.ndarray] = {}
        """For each AVAS fragment, the slope by its matrix."""
        self.smooth: Weights | None = None
        """The smooth weights of the fragments with natural orbitals, which collect their own slopes."""

    def add(self, target: np.ndarray, block: str, slope: np.ndarray) -> None:
        """The slope by a block such as "ov" of a symmetric matrix, or of a stack of those."""
        rows, columns = (self.working[key] for key in block)
        if block[0] == block[1]:
            target[..., rows, rows] += slope
        else:
            target[..., rows, columns] += slope / 2
            target[..., columns, rows] += slope.mT / 2

    def in_basis(self, matrix: np.ndarray) -> np.ndarray:
        """A density between the basis functions."""
        return self.coefficients @ matrix @ self.coefficients.T

    @property
    def whole_density(self) -> np.ndarray:
        return np.diag(self.occupations) + self.density


def add_blocks(frames: Sequence[Frame], name: str, blocks: Mapping[str, Tensor], slopes: dict) -> None:
    """Moves the slopes by the blocks of f or J into each frame's attribute of this name."""
    for block, tensor in blocks.items():
        frame = frames[block.isupper()]
        frame.add(getattr(frame, name), block, slopes.pop(tensor))


def _slope_by_square(rows: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Turns the slope by some rows T into that by Tᵀ T, for a function that depends on T only through that product."""
    inverse = np.linalg.pinv(rows)
    return inverse @ slope @ (np.eye(rows.shape[1]) - inverse @ rows / 2)


class Relaxation:
    """Making it lets all orbitals respond. Without `fixed` there is nothing to correlate, so nothing is added."""

    def __init__(
        self,
        setup: Any,
        fixed: FixedOrbitals | None,
        solver: LinearSolver,
        warn: Callable[[str], None],
        *,
        atoms_move: bool,
    ):
        self.orbitals = orbitals = setup.orbitals
        self.frames = [Frame(orbitals, channel, with_dropped=atoms_move) for channel in range(len(orbitals.mo_coeff))]
        self.references = avas_references(orbitals.mol, orbitals.as_drawn.fragments)
        self._mf, self._warn = meanfield.hamiltonian_of(orbitals.mf).copy(), warn
        self._from_integrals = [np.zeros(frame.fock.shape) for frame in self.frames]
        if fixed:
            projectors = self._take_densities(setup, fixed)
            with setup.runner.timing("response"):
                self._move_fragments(fixed, projectors)
                self._move_frozen_orbitals()
                self._move_mean_field(solver._replace(tolerance=min(solver.tolerance, LOOSEST_RESPONSE)))

    def generalized_fock(self) -> list[np.ndarray]:
        """G of the whole energy, for each channel."""
        potentials = self._potentials([frame.density for frame in self.frames])
        parts = zip(self.frames, self._at_fixed_fock(), potentials, strict=True)
        return [own + 2 * (frame.fock + potential) * frame.occupations for frame, own, potential in parts]

    def _at_fixed_fock(self) -> list[np.ndarray]:
        """The part of G in which the Fock operator stays as it is."""
        found = []
        for frame, from_integrals in zip(self.frames, self._from_integrals, strict=True):
            weights = (self.references[n].matrix(frame.coefficients) @ slope for n, slope in frame.weights.items())
            generalized = 2 * (frame.fock @ frame.density + from_integrals + sum(weights))
            if frame.smooth:
                generalized[:, frame.occupied] += frame.coefficients.T @ frame.smooth.occupied.slope
            found.append(generalized)
        return found

    def _potentials(self, densities: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The change in each channel's Fock matrix that these changes in the densities make."""
        in_basis = np.array([frame.in_basis(x) for frame, x in zip(self.frames, densities, strict=True)])
        coulomb, exchange = self._mf.get_jk(self.orbitals.mol, in_basis, hermi=1)
        potentials = coulomb.sum(axis=0) - exchange * len(densities) / 2
        return [x.coefficients.T @ y @ x.coefficients for x, y in zip(self.frames, potentials, strict=True)]

    def _take_densities(self, setup: Any, fixed: FixedOrbitals) -> list[np.ndarray]:
        """Those in fixed orbitals. It gives the slopes by the projectors of a local energy."""
        method = fixed.method
        projectors = [channel.occupied.projector for channel in method.channels if fixed.tools.model.is_local]
        slopes = fixed.slopes([*method.fock_blocks.values(), *method.integrals.values(), *projectors])
        for frame in self.frames:
            frame.three_index = np.zeros((setup.integrals.metric.size, *frame.fock.shape))
        add_blocks(self.frames, "density", method.fock_blocks, slopes)
        add_blocks(self.frames, "three_index", method.integrals, slopes)
        with setup.runner.timing("response"):
            for frame in self.frames:
                direct = replace(setup.integrals, spare_bytes=spare_bytes(fixed.tools.max_memory))
                (frame.integrals,) = direct.blocks([(frame.coefficients, frame.coefficients)])
            self._contract_integrals()
        return [slopes[projector] for projector in projectors]

    def _contract_integrals(self) -> None:
        rows = ([x.reshape(-1, len(frame.fock)) for x in (frame.integrals, frame.three_index)] for frame in self.frames)
        self._from_integrals = [integrals.T @ slopes for integrals, slopes in rows]

    def _move_fragments(self, fixed: FixedOrbitals, by_projectors: Sequence[np.ndarray]) -> None:
        drawn, generalized, traced = self.orbitals.as_drawn, self._at_fixed_fock(), []
        kept = [number for number, counts in enumerate(drawn.counts) if has_amplitudes(counts)]
        for side in drawn.sides:
            span = self.frames[side.channel].working[side.key]
            own = self._traced(side)
            traced.append(own)
            gradient = generalized[side.channel][span, span]
            if by_projectors and not side.is_virtual:
                projector = own.total(own.counted(number) for number in kept)
                gradient = gradient + 2 * projector.value @ by_projectors[side.channel]
                pass_back({projector: by_projectors[side.channel]})
            own.pass_back([own.whole[number] for number in kept], gradient - gradient.T)
        self._move_natural_orbitals(fixed, dict(zip(fixed.method.sides, traced, strict=True)))
        for side, own in zip(drawn.sides, traced, strict=True):
            frame = self.frames[side.channel]
            frame.add(frame.density, 2 * side.key, own.fock.symmetric_slope)
            for number, matrix in own.weights.items():
                by_weight = frame.weights.setdefault(number, np.zeros(frame.fock.shape))
                frame.add(by_weight, 2 * side.key, matrix.symmetric_slope)

    def _traced(self, side: Side) -> Boundaries:
        """Draws the fragments of one side again, as functions of the matrices that decided them."""
        frame = self.frames[side.channel]
        span = frame.working[side.key]
        smooth = {}
        if numbers := [number for number, own in enumerate(side.fragments) if own.smooth is not None]:
            working = np.eye(len(frame.fock))[frame.occupied, span]
            frame.smooth = Weights(MinimalBasis(self.orbitals.mol), frame.coefficients[:, frame.occupied], working)
            smooth = {number: frame.smooth.of(self.references[number].has) for number in numbers}
        weights = {n: x.matrix(frame.coefficients[:, span]) for n, x in self.references.items() if n not in smooth}
        rotation = self.orbitals.rotations[side.place]
        fragments = self.orbitals.as_drawn.fragments
        return Boundaries(side, fragments, rotation, frame.fock[span, span], weights, smooth, self._warn)

    def _move_natural_orbitals(self, fixed: FixedOrbitals, traced: Mapping[Space, Boundaries]) -> None:
        """Their densities depend on f, on J and on the weights of the fragment's own occupied orbitals."""
        method, orbitals = fixed.method, self.orbitals
        densities = (entry for own in traced.values() for entry in own.densities.items())
        moved = {number for number, density in densities if np.linalg.norm(density.symmetric_slope) > NO_RESPONSE}
        if not moved:
            return
        spectrum = Spectrum(method, {space: own.fock.value for space, own in traced.items()})
        back = {space: vectors.T for space, vectors in spectrum.vectors.items()}
        pairs = {x.occupied.key + x.virtual.key: x.mixed_pairs for x in method.channels}
        arrays = spectrum.eigensystem()
        for (block, tensor), frame in zip(pairs.items(), self.frames, strict=True):
            rows, columns = (frame.working[key] for key in block)
            arrays[tensor] = rotated(frame.integrals[:, rows, columns], tensor.spaces, spectrum.vectors)
        for number in sorted(moved):
            members, counts = {}, []
            for channel, side in zip(method.channels, orbitals.as_drawn.sides[::2], strict=True):
                paired = orbitals.rotations[side.place].T @ side.fragments[number].paired
                members[channel.occupied.to_member] = paired.T @ spectrum.vectors[channel.occupied.whole]
                counts += [paired.shape[1], 0]
            model = replace(fixed.tools.model, fragments=Fragments(method, (tuple(counts),)), doubles="denominators")
            by, stage = [*pairs.values(), *members], method.stage["natural_orbitals"]
            pull = replace(fixed.tools, model=model).pullback("densities", stage, by, arrays | members).start()
            by_densities = {space: own.densities[number].symmetric_slope for space, own in traced.items()}
            slopes = pull([{space: back[space] @ slope @ back[space].T for space, slope in by_densities.items()}])
            for space, fock in spectrum.slopes_by_fock(slopes).items():
                traced[space].fock.slope += fock
            for side in (channel.occupied for channel in method.channels):
                by_weight = _slope_by_square(members[side.to_member], slopes[side.to_member])
                pass_back({traced[side.whole].paired(number): rotated(by_weight, [side.whole] * 2, back)})
            by_pairs = {x: rotated(slopes[x], x.spaces, back) for x in pairs.values()}
            add_blocks(self.frames, "three_index", pairs, by_pairs)
        fixed.tools.runner.workspace.release()
        self._contract_integrals()

    def _move_frozen_orbitals(self) -> None:
        generalized = self._at_fixed_fock()
        for side in self.orbitals.sides:
            frame = self.frames[side.channel]
            span, gradient = frame.virtual if side.is_virtual else frame.occupied, generalized[side.channel]
            working, fock = np.eye(len(frame.fock))[span, frame.working[side.key]], Matrix(frame.fock[span, span])
            tracer = Tracer(side.name, len(working), self._warn)
            tracer.pass_back([tracer.canonical(fock, working)], (gradient - gradient.T)[span, span])
            frame.density[span, span] += fock.symmetric_slope

    def _move_mean_field(self, solver: LinearSolver) -> None:
        """The coupled-perturbed equations. Their solution is the density between occupied and virtual orbitals."""
        frames = self.frames
        spectra = [[np.linalg.eigh(x.fock[span, span]) for span in (x.virtual, x.occupied)] for x in frames]

        def step(at_fixed_fock: Sequence[np.ndarray], densities: Sequence[np.ndarray]) -> Amplitudes:
            steps = Amplitudes()
            for n, (frame, potential) in enumerate(zip(frames, self._potentials(densities), strict=True)):
                (high, vir), (low, occ) = spectra[n]
                generalized = at_fixed_fock[n] + 2 * potential * frame.occupations
                gradient = vir.T @ (generalized - generalized.T)[frame.virtual, frame.occupied] @ occ
                steps[n] = vir @ (gradient / (2 * np.maximum(high[:, None] - low, SMALLEST_GAP))) @ occ.T
            return steps

        def as_densities(blocks: Amplitudes) -> list[np.ndarray]:
            matrices = [np.zeros(frame.fock.shape) for frame in frames]
            for n, frame in enumerate(frames):
                matrices[n][frame.virtual, frame.occupied] = blocks[n]
            return [x + x.T for x in matrices]

        def linear(blocks: Amplitudes) -> Amplitudes:
            densities = as_densities(blocks)
            return step([2 * frame.fock @ x for frame, x in zip(frames, densities, strict=True)], densities)

        constant = step(self._at_fixed_fock(), [frame.density for frame in frames])
        response = solver.root("the orbitals' response", constant, linear)
        for frame, change in zip(frames, as_densities(response), strict=True):
            frame.density += change
