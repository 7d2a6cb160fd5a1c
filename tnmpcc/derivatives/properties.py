"""The derivatives as methods of `MPCC`, under PySCF's names."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.data.nist import AU2DEBYE

from ..chemistry.orbitals import molden
from ..errors import ConvergenceError, InputError
from ..files import check_writable
from ..reports import ProfileReport
from ..stages.plans.memory import spare_bytes
from ..stages.policy import Policy
from ..stages.setup import Setup
from . import limits
from .lagrangian import FixedOrbitals, doubles_as_in_pyscf, singles_as_in_pyscf
from .limits import Derivative
from .linear import LinearSolver
from .relaxation import Frame, Relaxation, add_blocks

UNITS = {"DEBYE": AU2DEBYE, "AU": 1.0}


@dataclass
class _Work:
    setup: Setup
    solution: Any
    solver: LinearSolver
    max_memory: float

    @cached_property
    def fixed(self) -> FixedOrbitals | None:
        """None if there is nothing to correlate."""
        return self.solution and FixedOrbitals(self.solution, self.max_memory, self.solver)


class Properties:
    """A base of `MPCC`. Each method runs the calculation if it never was. What it finds is kept until the next run."""

    _start: Any = None
    """What `kernel` starts from if it is given no amplitudes."""

    def solve_lambda(self: Any) -> tuple[Any, Any]:
        """Solve for the multipliers that make the energy stationary in the amplitudes, and return `(l1, l2)`.

        They have the shapes of `t1` and `t2`, and are PySCF's if the fragment has all orbitals. Outside the fragments
        `l2` is zero, since those doubles follow from a formula. The other derivatives need no call of this.

        Raises:
            InputError: The calculation has no exact derivative, as with a domain, a cluster or uncorrected factors.
            ConvergenceError: The energy or the multipliers have not converged.
        """
        with self._differentiating(Derivative.UNRELAXED) as work:
            if "multipliers" not in self._derived and work.fixed:
                work.fixed.multipliers()
        return (self.l1, self.l2) if self._solution else (self.t1, self.t2)

    @property
    def l1(self: Any) -> Any:
        """The multipliers of the singles, once they have been solved for. Otherwise None."""
        found = self._derived.get("multipliers")
        return found and singles_as_in_pyscf(self._solution.setup, found[0])

    @property
    def l2(self: Any) -> Any:
        """The multipliers of the doubles, once `solve_lambda` has run.

        Reading them builds an array outside `max_memory`.
        """
        found = self._derived.get("multipliers")
        return found and doubles_as_in_pyscf(self._solution.setup, found[0])

    def make_rdm1(self: Any, *, relaxed: bool = False, ao_repr: bool = False) -> Any:
        """The one-particle density matrix in the columns of `mo_coeff`, frozen ones included; or a pair (a, b).

        Args:
            relaxed: Let the orbitals respond too: the mean field's, the frozen core and the fragments. The trace with
                an operator is then the slope of `e_tot` in its field. The default is unrelaxed, as in PySCF.
            ao_repr: Give it in the basis functions.

        Raises:
            InputError: There is no exact derivative. ROHF and solvents have only the unrelaxed density.
            ConvergenceError: The energy, the multipliers or the orbitals' response have not converged.
        """
        densities, orbitals = self._densities(relaxed)
        if ao_repr:
            return self._packed([x @ density @ x.T for x, density in zip(orbitals.mo_coeff, densities, strict=True)])
        return self._packed([density.copy() for density in densities])

    def dip_moment(self: Any, *, unit: str = "Debye", origin: Sequence[float] | None = (0.0, 0.0, 0.0)) -> np.ndarray:
        """The dipole moment from the relaxed density, which is minus the slope of `e_tot` in an electric field.

        Args:
            unit: "Debye" or "AU".
            origin: In bohr. It matters only for an ion. None is the origin of the coordinates, as in PySCF.

        Raises:
            InputError: As for `make_rdm1`.
        """
        if not isinstance(unit, str) or unit.upper() not in UNITS:
            raise InputError(f'the unit of a dipole must be "Debye" or "AU", not {unit!r}')
        origin = (0.0, 0.0, 0.0) if origin is None else origin
        if np.shape(origin) != (3,) or np.asarray(origin).dtype.kind not in "fiu":
            raise InputError(f"the origin of a dipole must be three numbers, not {origin!r}")
        densities, orbitals = self._densities(relaxed=True)
        mol, density = orbitals.mol, sum(x @ y @ x.T for x, y in zip(orbitals.mo_coeff, densities, strict=True))
        with (own := mol.copy()).with_common_orig(origin):
            electrons = np.tensordot(own.intor_symmetric("int1e_r"), density)
        dipole = UNITS[unit.upper()] * (mol.atom_charges() @ (mol.atom_coords() - origin) - electrons)
        self._journal.log.note("Dipole moment(X, Y, Z, %s): %8.5f, %8.5f, %8.5f", unit, *dipole)
        return dipole

    def write_natural_orbitals(self: Any, path: str | os.PathLike, *, relaxed: bool = False) -> None:
        """Write the eigenvectors of `make_rdm1` to a Molden file, with their occupations, for each spin if open."""
        check_writable(path)
        densities, orbitals = self._densities(relaxed)
        molden.write_natural(path, orbitals, densities)

    def nuc_grad_method(self) -> Any:
        """An object as PySCF has them, whose `kernel()` gives the gradient of `e_tot` in Eh/bohr. That lacks (T).

        Its `as_scanner()` serves geometry optimizers.

        Raises:
            InputError: There is no exact gradient. The message names what stands in the way.
        """
        from .gradients import Gradients  # PySCF's gradients are slow to import

        return Gradients(self)

    Gradients = nuc_grad_method

    @property
    def _derived(self: Any) -> dict[str, Any]:
        return self._solution.derived if self._solution else {}

    def _densities(self: Any, relaxed: bool) -> tuple[list[np.ndarray], Any]:
        """Each channel's in the columns of `mo_coeff`, and the working orbitals."""
        wanted = Derivative.RELAXED if relaxed else Derivative.UNRELAXED
        with self._differentiating(wanted) as work:
            if wanted.name in self._derived:
                return self._derived[wanted.name], work.setup.orbitals
            frames = self._relaxed(work).frames if relaxed else self._unrelaxed(work)
        return self._keep_densities(wanted, frames), work.setup.orbitals

    def _keep_densities(self, kind: Derivative, frames: Sequence[Frame]) -> list[np.ndarray]:
        densities = self._derived[kind.name] = [x.rotation @ x.whole_density @ x.rotation.T for x in frames]
        return densities

    def _unrelaxed(self, work: _Work) -> list[Frame]:
        frames = [Frame(work.setup.orbitals, channel) for channel in range(len(work.setup.orbitals.mo_coeff))]
        if work.fixed:
            blocks = work.fixed.method.fock_blocks
            add_blocks(frames, "density", blocks, work.fixed.slopes(list(blocks.values())))
        return frames

    def _relaxed(self: Any, work: _Work, *, atoms_move: bool = False) -> Relaxation:
        limits.check_memory(work.setup, self.max_memory)
        return Relaxation(work.setup, work.fixed, work.solver, self._journal.warn, atoms_move=atoms_move)

    def _gradient(self: Any) -> np.ndarray:
        from .forces import nuclear_gradient

        with self._differentiating(Derivative.NUCLEAR) as work:
            if "gradient" in self._derived:
                return self._derived["gradient"].copy()
            mean_field = limits.mean_field_fit(work.setup, self.max_memory)
            relaxed = self._relaxed(work, atoms_move=True)
            self._keep_densities(Derivative.RELAXED, relaxed.frames)
            with work.setup.runner.timing("forces"):
                correlation = replace(work.setup.integrals, spare_bytes=spare_bytes(self.max_memory))
                gradient = self._derived["gradient"] = nuclear_gradient(relaxed, correlation, mean_field)
        return gradient.copy()

    @contextmanager
    def _differentiating(self: Any, wanted: Derivative) -> Iterator[_Work]:
        if self.e_hf is None or self.client:
            limits.check_options(wanted, self._scf, self)
        if self.e_hf is None:
            self.run()
        if not self.converged:
            raise ConvergenceError(
                f"a derivative needs converged amplitudes, but the run has not converged ({self.reason})"
            )
        self._check_options()
        solution, journal = self._solution, self._journal
        setup = solution.setup if solution else self._setup()
        limits.check_run(wanted, setup, solution and solution.system)

        def report(text: str) -> None:
            journal.log.info("%s", text)
            journal.status(text)

        solver = LinearSolver(Policy(self.conv_tol, self.conv_tol_normt).last().tolerance, self.max_cycle, report)
        try:
            with journal.progress("derivatives"):
                yield _Work(setup, solution, solver, self.max_memory)
        finally:
            setup.runner.workspace.release()
            self.timings |= setup.runner.timings
            self._profile |= ProfileReport(setup.runner.profiles)
