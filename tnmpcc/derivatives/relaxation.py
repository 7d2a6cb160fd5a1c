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
from ..chemistry.direct import Wanted
from ..chemistry.exchange import faster_attributes
from ..chemistry.matrices import Matrix, pass_back
from ..chemistry.orbitals.partition import SideOrbitals, avas_references
from ..chemistry.orbitals.weights import MinimalBasis, Weights
from ..chemistry.orbitals.working import WorkingOrbitals
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..methods.fragments import Fragments
from ..methods.spectrum import SMALLEST_GAP, Spectrum
from ..sides import channel_of, has_amplitudes, into_sides
from ..stages.budget import Budget
from ..stages.setup import Setup
from .boundaries import Boundaries, Tracer
from .lagrangian import FixedOrbitals
from .limits import bytes_of_frames, dropped_functions
from .linear import LinearSolver
from .pullbacks import Differentiator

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
        reference = orbitals.reference
        sides = orbitals.partition.channels[channel]
        filled = reference.occupations[channel]
        every = np.eye(len(filled))
        is_frozen = ~np.isin(range(len(filled)), [column for side in sides for column in side.columns])
        working = [every[:, side.columns] @ orbitals.rotations[side.place] for side in sides]
        blocks = every[:, is_frozen & (filled > 0)], *working, every[:, is_frozen & (filled == 0)]
        ends = np.cumsum([block.shape[1] for block in blocks])
        dropped = np.empty((reference.mol.nao, 0))
        if with_dropped:
            dropped = dropped_functions(reference.mol, reference.mo_coeff[channel])
        self.rotation = np.hstack([*blocks, np.zeros((len(filled), dropped.shape[1]))])
        """This matrix leads from the columns of `mo_coeff` to the frame's orbitals."""
        self.coefficients = np.hstack([reference.mo_coeff[channel] @ np.hstack(blocks), dropped])
        self.dropped = slice(ends[3], None)
        self.fock = self.coefficients.T @ reference.fock[channel] @ self.coefficients
        self.occupied = slice(0, ends[1])
        self.virtual = slice(ends[1], ends[3])
        self.working = {sides.occupied.key: slice(ends[0], ends[1]), sides.virtual.key: slice(ends[1], ends[2])}
        self.occupations = np.where(np.arange(len(self.fock)) < ends[1], 1.0 if reference.is_open else 2.0, 0.0)
        self.density = np.zeros(self.fock.shape)
        """The slope by f is the one-particle density, less the mean field's."""
        self.integrals = self.three_index = np.zeros((0, *self.fock.shape))
        """`integrals` is J in these orbitals, and `three_index` is the slope by J."""
        self.weights: dict[int, np.ndarray] = {}
        """Each AVAS fragment's number maps to the slope by its matrix of weights."""
        self.smooth: Weights | None = None
        """These are the smooth weights of the fragments with natural orbitals. They collect their own slopes."""

    def add(self, target: np.ndarray, block: str, slope: np.ndarray) -> None:
        """Add the slope by a block such as "ov" to the slope by a whole symmetric matrix, or by a stack of those."""
        rows, columns = (self.working[key] for key in block)
        if block[0] == block[1]:
            target[..., rows, rows] += slope
        else:
            target[..., rows, columns] += slope / 2
            target[..., columns, rows] += slope.mT / 2

    def in_basis(self, matrix: np.ndarray) -> np.ndarray:
        """Return a density in these orbitals as a matrix between the basis functions."""
        return self.coefficients @ matrix @ self.coefficients.T

    @property
    def whole_density(self) -> np.ndarray:
        return np.diag(self.occupations) + self.density


def add_blocks(frames: Sequence[Frame], name: str, blocks: Mapping[str, Tensor], slopes: dict) -> None:
    """Move the slopes by the blocks of f or J into each frame's attribute of this name."""
    for block, tensor in blocks.items():
        frame = frames[channel_of(block)]
        frame.add(getattr(frame, name), block, slopes.pop(tensor))


def _slope_by_square(rows: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Turn the slope by some rows T into that by Tᵀ T, for a function that depends on T only through that product."""
    inverse = np.linalg.pinv(rows)
    return inverse @ slope @ (np.eye(rows.shape[1]) - inverse @ rows / 2)


def _slopes_through_densities(
    tools: Differentiator,
    number: int,
    traced: Mapping[Space, Boundaries],
    spectrum: Spectrum,
    arrays: dict[Any, np.ndarray],
    members: dict[Tensor, np.ndarray],
) -> dict[Any, np.ndarray]:
    """Run the natural orbitals' stage of one fragment backwards, from the slopes by its densities to its inputs'."""
    method = tools.model.method
    # The stage knows a fragment by its occupied orbitals alone, and takes a stack of fragments.
    counts = into_sides((len(rows), 0) for rows in members.values())
    stacks = {tensor: rows[None] for tensor, rows in members.items()}
    tools = replace(tools, model=replace(tools.model, fragments=Fragments(method, (counts,)), doubles="denominators"))
    inputs = [*(channel.mixed_pairs for channel in method.channels), *members]
    pull_back = tools.pullback("densities", method.stage["natural_orbitals"], inputs, arrays | stacks).start()
    by_densities = {}
    for space, boundaries in traced.items():
        vectors = spectrum.vectors[space]
        by_densities[space] = (vectors.T @ boundaries.densities[number].symmetric_slope @ vectors)[None]
    return pull_back([by_densities])


class Relaxation:
    """The densities of the energy once all orbitals have responded, which they do when this object is made.

    Without `fixed` there is nothing to correlate, and the densities are the mean field's.
    """

    def __init__(
        self,
        setup: Setup,
        fixed: FixedOrbitals | None,
        solver: LinearSolver,
        budget: Budget,
        warn: Callable[[str], None],
        *,
        atoms_move: bool,
    ):
        self.orbitals = setup.orbitals
        self.mol = setup.reference.mol
        channels = range(len(setup.reference.mo_coeff))
        self.frames = [Frame(self.orbitals, channel, with_dropped=atoms_move) for channel in channels]
        self.references = avas_references(self.mol, self.orbitals.as_drawn.fragments)
        self._mf = meanfield.hamiltonian_of(setup.reference.mf).copy()
        self._mf.set(**faster_attributes(self._mf))
        self._budget = budget.less(bytes_of_frames(setup))
        self._warn = warn
        self._from_integrals = [np.zeros(frame.fock.shape) for frame in self.frames]
        if fixed:
            projectors = self._take_densities(setup, fixed)
            with setup.runner.timing("response"):
                self._move_fragments(fixed, projectors)
                self._move_frozen_orbitals()
                self._move_mean_field(solver._replace(tolerance=min(solver.tolerance, LOOSEST_RESPONSE)))

    def generalized_fock(self) -> list[np.ndarray]:
        """Return the matrix G of the whole energy, for each channel."""
        potentials = self._potentials([frame.density for frame in self.frames])
        parts = zip(self.frames, self._at_fixed_fock(), potentials, strict=True)
        return [own + 2 * (frame.fock + potential) * frame.occupations for frame, own, potential in parts]

    def _at_fixed_fock(self) -> list[np.ndarray]:
        """Return the part of G in which the Fock operator stays as it is."""
        found = []
        for frame, from_integrals in zip(self.frames, self._from_integrals, strict=True):
            weights = (self.references[n].matrix(frame.coefficients) @ slope for n, slope in frame.weights.items())
            generalized = 2 * (frame.fock @ frame.density + from_integrals + sum(weights))
            if frame.smooth:
                generalized[:, frame.occupied] += frame.coefficients.T @ frame.smooth.occupied.slope
            found.append(generalized)
        return found

    def _potentials(self, densities: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the change in each channel's Fock matrix that these changes in the densities make."""
        in_basis = np.array([frame.in_basis(x) for frame, x in zip(self.frames, densities, strict=True)])
        coulomb, exchange = self._mf.get_jk(self.mol, in_basis, hermi=1)
        potentials = coulomb.sum(axis=0) - exchange * len(densities) / 2
        return [x.coefficients.T @ y @ x.coefficients for x, y in zip(self.frames, potentials, strict=True)]

    def _take_densities(self, setup: Setup, fixed: FixedOrbitals) -> list[np.ndarray]:
        """Add the densities in fixed orbitals to the frames, and return the slopes by a local energy's projectors."""
        method = fixed.method
        projectors = [channel.occupied.projector for channel in method.channels if fixed.tools.model.is_local]
        slopes = fixed.slopes([*method.fock_blocks.values(), *method.integrals.values(), *projectors])
        for frame in self.frames:
            frame.three_index = np.zeros((setup.integrals.metric.size, *frame.fock.shape))
        add_blocks(self.frames, "density", method.fock_blocks, slopes)
        add_blocks(self.frames, "three_index", method.integrals, slopes)
        with setup.runner.timing("response"):
            for frame in self.frames:
                direct = setup.integrals.within(self._budget.free_bytes)
                (frame.integrals,) = direct.blocks([Wanted(frame.coefficients, frame.coefficients)])
            self._contract_integrals()
        return [slopes[projector] for projector in projectors]

    def _contract_integrals(self) -> None:
        rows = ([x.reshape(-1, len(frame.fock)) for x in (frame.integrals, frame.three_index)] for frame in self.frames)
        self._from_integrals = [integrals.T @ slopes for integrals, slopes in rows]

    def _move_fragments(self, fixed: FixedOrbitals, by_projectors: Sequence[np.ndarray]) -> None:
        """Let the borders of the fragments respond, which rotates the working orbitals among themselves."""
        drawn = self.orbitals.as_drawn
        generalized = self._at_fixed_fock()
        traced = []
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

    def _traced(self, side: SideOrbitals) -> Boundaries:
        """Draw the fragments of one side again, as functions of the matrices that decided them."""
        frame = self.frames[side.channel]
        span = frame.working[side.key]
        smooth = {}
        if numbers := [number for number, own in enumerate(side.fragments) if own.smooth is not None]:
            working = np.eye(len(frame.fock))[frame.occupied, span]
            frame.smooth = Weights(MinimalBasis(self.mol), frame.coefficients[:, frame.occupied], working)
            smooth = {number: frame.smooth.of(self.references[number].has) for number in numbers}
        weights = {n: x.matrix(frame.coefficients[:, span]) for n, x in self.references.items() if n not in smooth}
        rotation = self.orbitals.rotations[side.place]
        fragments = self.orbitals.as_drawn.fragments
        return Boundaries(side, fragments, rotation, frame.fock[span, span], weights, smooth, self._warn)

    def _move_natural_orbitals(self, fixed: FixedOrbitals, traced: Mapping[Space, Boundaries]) -> None:
        """Pass the slopes by the fragments' MP2 densities back to all that those densities were computed from.

        A fragment's densities depend on f, on J, and on the weights of the fragment's own occupied orbitals. They are
        computed in the orbitals that make f diagonal, so the slopes are rotated to those orbitals and back.
        """
        moved = set()
        for boundaries in traced.values():
            for number, density in boundaries.densities.items():
                if np.linalg.norm(density.symmetric_slope) > NO_RESPONSE:
                    moved.add(number)
        if not moved:
            return
        spectrum = Spectrum(fixed.method, {space: boundaries.fock.value for space, boundaries in traced.items()})
        arrays = spectrum.eigensystem()
        for channel, frame in zip(fixed.method.channels, self.frames, strict=True):
            integrals = frame.integrals[:, frame.working[channel.occupied.key], frame.working[channel.virtual.key]]
            arrays[channel.mixed_pairs] = rotated(integrals, channel.mixed_pairs.spaces, spectrum.vectors)
        rotated_bytes = sum(arrays[channel.mixed_pairs].nbytes for channel in fixed.method.channels)
        tools = replace(fixed.tools, budget=self._budget.less(rotated_bytes))
        for number in sorted(moved):
            members = self._members(number, spectrum)
            slopes = _slopes_through_densities(tools, number, traced, spectrum, arrays, members)
            self._add_slopes_of_natural_orbitals(number, traced, spectrum, members, slopes)
        fixed.tools.runner.workspace.release()
        self._contract_integrals()

    def _members(self, number: int, spectrum: Spectrum) -> dict[Tensor, np.ndarray]:
        """Return a fragment's weighted occupied orbitals for each channel, as rows in the eigenvectors of f."""
        members = {}
        for channel, side in zip(spectrum.method.channels, self.orbitals.as_drawn.occupied, strict=True):
            in_working_orbitals = self.orbitals.rotations[side.place].T @ side.fragments[number].paired
            members[channel.occupied.to_members] = in_working_orbitals.T @ spectrum.vectors[channel.occupied.whole]
        return members

    def _add_slopes_of_natural_orbitals(
        self,
        number: int,
        traced: Mapping[Space, Boundaries],
        spectrum: Spectrum,
        members: Mapping[Tensor, np.ndarray],
        slopes: dict[Any, np.ndarray],
    ) -> None:
        """Rotate one fragment's slopes back to the working orbitals, and add them to those by f, J and the weights."""
        to_working = {space: vectors.T for space, vectors in spectrum.vectors.items()}
        for space, by_fock in spectrum.slopes_by_fock(slopes).items():
            traced[space].fock.slope += by_fock
        for channel, frame in zip(spectrum.method.channels, self.frames, strict=True):
            occupied = channel.occupied
            by_weight = _slope_by_square(members[occupied.to_members], slopes[occupied.to_members][0])
            by_weight = rotated(by_weight, [occupied.whole, occupied.whole], to_working)
            pass_back({traced[occupied.whole].paired(number): by_weight})
            by_integrals = rotated(slopes[channel.mixed_pairs], channel.mixed_pairs.spaces, to_working)
            frame.add(frame.three_index, occupied.key + channel.virtual.key, by_integrals)

    def _move_frozen_orbitals(self) -> None:
        """Let the border between frozen and correlated orbitals respond, which keeps f zero across it."""
        generalized = self._at_fixed_fock()
        for side in self.orbitals.sides:
            frame = self.frames[side.channel]
            span = frame.virtual if side.is_virtual else frame.occupied
            gradient = generalized[side.channel]
            working = np.eye(len(frame.fock))[span, frame.working[side.key]]
            fock = Matrix(frame.fock[span, span])
            tracer = Tracer(side.name, len(working), self._warn)
            tracer.pass_back([tracer.canonical(fock, working)], (gradient - gradient.T)[span, span])
            frame.density[span, span] += fock.symmetric_slope

    def _move_mean_field(self, solver: LinearSolver) -> None:
        """Solve the coupled-perturbed equations, which give the density between occupied and virtual orbitals."""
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
