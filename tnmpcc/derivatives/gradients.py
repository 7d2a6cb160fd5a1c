"""The gradient as an object of PySCF's kind, and as a scanner for its geometry optimizers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.grad.rhf import GradientsBase
from scipy.linalg import polar

from ..chemistry.orbitals.working import WorkingOrbitals
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..stages.setup import Setup
from . import properties
from .limits import Derivative, check_options

LEAST_OVERLAP = 0.5
"""If a fragment's orbitals have less than this mean weight in those at the last geometry, MP2 is a better start."""


class Gradients(GradientsBase):
    """The gradient of an MPCC energy by the atoms' positions. Get one from `MPCC.nuc_grad_method`.

    Attributes:
        de (ndarray): The last result, with a row for each atom, in Eh/bohr.
        atmlst (list): The atoms to give it for. Default: all.
    """

    def __init__(self, method: Any):
        check_options(Derivative.NUCLEAR, method._scf, method._options())
        super().__init__(method)

    def kernel(self, *, atmlst: Sequence[int] | None = None) -> np.ndarray:
        """Return the gradient in Eh/bohr. This runs the calculation if it never was.

        Raises:
            InputError: There is no exact gradient. The message names what stands in the way.
            ConvergenceError: The energy, the multipliers or the orbitals' response have not converged.
            MemoryLimitError: The densities cannot fit in the calculation's `max_memory`.
        """
        self.atmlst: Any = self.atmlst if atmlst is None else atmlst
        with self.base._differentiating(Derivative.NUCLEAR) as run:
            gradient = properties.gradient(run)
        self.mol = self.base.mol
        self.de = gradient if self.atmlst is None else gradient[list(self.atmlst)]
        self._finalize()
        return self.de

    grad = kernel

    def as_scanner(self) -> GradientScanner:
        """Return a copy that, called with a molecule or a geometry, gives the total energy and its gradient.

        The fragments keep their sizes, so the surface has no steps. Each run starts from the last one's amplitudes.
        """
        return self if isinstance(self, GradientScanner) else GradientScanner(self)


class GradientScanner(lib.GradScanner, Gradients):
    """A function from a geometry to its energy and its gradient, as geometry optimizers take it."""

    def __init__(self, gradients: Gradients):
        self.__dict__.update(vars(gradients), base=gradients.base.as_scanner())

    def __call__(self, mol_or_geometry: Any, **options: Any) -> tuple[float, np.ndarray]:
        check_options(Derivative.NUCLEAR, self.base._scf, self.base.set(**options)._options())
        return energy_at(self.base, mol_or_geometry), self.kernel()


def energy_at(scanner: Any, mol_or_geometry: Any) -> float:
    """Return the energy from a scanner, which starts from its last amplitudes."""
    solution = scanner._result.solution
    scanner._start = LastAmplitudes(solution) if scanner.converged and solution else None
    try:
        return scanner(mol_or_geometry)
    finally:
        scanner._start = None


class LastAmplitudes:
    """A start from the amplitudes at a nearby geometry."""

    def __init__(self, solution: Any):
        self._amplitudes = solution.amplitudes
        self._counts = solution.orbitals.partition.counts
        self._orbitals = _in_orthogonal_basis(solution.orbitals)

    def amplitudes(self, setup: Setup) -> Amplitudes:
        """Return the amplitudes in the new orbitals, or none if the fragments have changed too much."""
        method = setup.method
        fragments = setup.fragments
        new = _in_orthogonal_basis(setup.orbitals)
        if fragments.counts != self._counts or [x.shape for x in new] != [x.shape for x in self._orbitals]:
            return Amplitudes()
        overlaps = {space: old.T @ x for space, old, x in zip(method.sides, self._orbitals, new, strict=True)}
        own = [{x: y[fragments.where(n, [x, x])] for x, y in overlaps.items()} for n in range(len(fragments))]
        if any(np.square(block).sum() < LEAST_OVERLAP * len(block) for blocks in own for block in blocks.values()):
            return Amplitudes()
        amplitudes = Amplitudes()
        for name, blocks in self._amplitudes.only(method.tensors).items():
            spaces = method.tensors[name].spaces
            is_singles = name in method.singles
            amplitudes[name] = (
                rotated(blocks, spaces, overlaps)
                if is_singles
                else Amplitudes({n: rotated(x, spaces, own[n]) for n, x in blocks.items()})
            )
        return method.symmetrized(amplitudes)


def _in_orthogonal_basis(orbitals: WorkingOrbitals) -> list[np.ndarray]:
    """Return each side's working orbitals in Löwdin's basis, whose functions move with their atoms."""
    columns = [polar(matrix)[0] for matrix in orbitals.reference.mo_coeff]
    return [columns[x.channel][:, x.columns] @ y for x, y in zip(orbitals.sides, orbitals.rotations, strict=True)]
