"""The derivatives of a converged run: its multipliers, densities, dipole and gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.data.nist import AU2DEBYE

from ..errors import InputError
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..stages.budget import Budget
from ..stages.journal import Journal
from ..stages.options import Options
from ..stages.setup import Setup
from . import limits
from .lagrangian import Converged, FixedOrbitals
from .limits import Derivative
from .linear import LinearSolver
from .relaxation import Frame, Relaxation, add_blocks

UNITS = {"DEBYE": AU2DEBYE, "AU": 1.0}


@dataclass(frozen=True)
class Run:
    """A converged run, at the moment when a derivative of it is asked for."""

    setup: Setup
    converged: Converged | None
    """There are no amplitudes if there was nothing to correlate."""
    known: dict[str, Any]
    """What has been derived is kept here until the next run."""
    options: Options
    """The derivative takes its tolerances, its memory and its log from these, which may be newer than the run's."""

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.options)

    @cached_property
    def budget(self) -> Budget:
        return Budget.read(self.options.max_memory, self.setup.runner.backend, self.setup.budget.price)

    @cached_property
    def solver(self) -> LinearSolver:
        journal = self.journal

        def report(text: str) -> None:
            journal.log.info("%s", text)
            journal.status(text)

        return LinearSolver(self.options.policy.last().tolerance, self.options.max_cycle, report)

    @cached_property
    def fixed(self) -> FixedOrbitals | None:
        """The derivatives in fixed orbitals, unless there was nothing to correlate."""
        return FixedOrbitals(self.converged, self.known, self.budget, self.solver) if self.converged else None


def solve_multipliers(run: Run) -> None:
    """Solve for the multipliers, unless they are known."""
    if "multipliers" not in run.known and run.fixed:
        run.fixed.multipliers()


def densities(run: Run, *, relaxed: bool, in_basis: bool = False) -> list[np.ndarray]:
    """Return each channel's density in the columns of `mo_coeff`, or in the basis functions."""
    kind = Derivative.RELAXED if relaxed else Derivative.UNRELAXED
    if kind.name not in run.known:
        run.known[kind.name] = _in_columns(_relaxed(run).frames if relaxed else _unrelaxed(run))
    if in_basis:
        return [
            x @ density @ x.T for x, density in zip(run.setup.reference.mo_coeff, run.known[kind.name], strict=True)
        ]
    return [density.copy() for density in run.known[kind.name]]


def check_dipole(unit: Any, origin: Any) -> None:
    """Refuse a unit or an origin that no dipole can have."""
    if not isinstance(unit, str) or unit.upper() not in UNITS:
        raise InputError(f'the unit of a dipole must be "Debye" or "AU", not {unit!r}')
    if np.shape(origin) != (3,) or np.asarray(origin).dtype.kind not in "fiu":
        raise InputError(f"the origin of a dipole must be three numbers, not {origin!r}")


def dipole(run: Run, unit: str, origin: Sequence[float]) -> np.ndarray:
    """Return the dipole moment of the nuclei and of the relaxed density."""
    mol = run.setup.reference.mol.copy()
    density = np.sum(densities(run, relaxed=True, in_basis=True), axis=0)
    with mol.with_common_orig(origin):
        electrons = np.tensordot(mol.intor_symmetric("int1e_r"), density)
    return UNITS[unit.upper()] * (mol.atom_charges() @ (mol.atom_coords() - origin) - electrons)


def gradient(run: Run) -> np.ndarray:
    """Return the gradient by the atoms' positions, in Eh/bohr. The relaxed densities are found on the way."""
    from .forces import nuclear_gradient  # PySCF's gradients are slow to import.

    if "gradient" not in run.known:
        setup = run.setup
        spare_bytes = run.budget.free_bytes - limits.bytes_of_frames(setup)
        mean_field = limits.mean_field_fit(setup, spare_bytes)
        relaxed = _relaxed(run, atoms_move=True)
        run.known[Derivative.RELAXED.name] = _in_columns(relaxed.frames)
        with setup.runner.timing("forces"):
            run.known["gradient"] = nuclear_gradient(relaxed, setup.integrals.within(spare_bytes), mean_field)
    return run.known["gradient"].copy()


def _unrelaxed(run: Run) -> list[Frame]:
    frames = [Frame(run.setup.orbitals, channel) for channel in range(len(run.setup.reference.mo_coeff))]
    if run.fixed:
        blocks = run.fixed.method.fock_blocks
        add_blocks(frames, "density", blocks, run.fixed.slopes(list(blocks.values())))
    return frames


def _relaxed(run: Run, *, atoms_move: bool = False) -> Relaxation:
    limits.check_memory(run.setup, run.budget)
    return Relaxation(run.setup, run.fixed, run.solver, run.budget, run.journal.warn, atoms_move=atoms_move)


def _in_columns(frames: Sequence[Frame]) -> list[np.ndarray]:
    return [frame.rotation @ frame.whole_density @ frame.rotation.T for frame in frames]


def singles_as_in_pyscf(setup: Setup, multipliers: Amplitudes) -> Any:
    """Return l1 in the correlated columns of `mo_coeff`. PySCF weighs a closed shell's residual with twice that."""
    method = setup.method
    back = {space: rotation.T for space, rotation in setup.rotations.items()}
    blocks = zip(method.singles_arrays(multipliers, setup.sizes), method.channels, strict=True)
    return method.packed(rotated(block, channel.pairs, back) * len(method.channels) / 2 for block, channel in blocks)


def doubles_as_in_pyscf(setup: Setup, multipliers: Amplitudes) -> Any:
    """Return l2 in the correlated columns of `mo_coeff`. It is zero outside the fragments."""
    method = setup.method
    doubles = []
    for name, kind in method.doubles.items():
        spaces = kind.tensor.spaces
        total = np.zeros([setup.sizes[space] for space in spaces])
        for number, block in multipliers.get(name, {}).items():
            back = {space: x.T[setup.fragments.where(number, [space])] for space, x in setup.rotations.items()}
            total += rotated(block, spaces, back)
        # PySCF weighs a closed shell's residual with 2 l2 less its exchange, and each pair of equal spins only once.
        doubles.append((2 * total + total.mT) / 3 if len(method.channels) == 1 else len(kind.tensor.signs) * total)
    return method.packed(doubles)
