"""MPCC as a function of the geometry."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import gto, lib, scf

from ..chemistry import meanfield
from ..chemistry.copying import independent_copy
from ..chemistry.states import State
from ..errors import ConvergenceError
from .held import HeldSizes
from .scf import ensure_solved


class Scanner(lib.SinglePointScanner):
    """`as_scanner` mixes this into the class of a calculation, which then gives the total energy of any geometry."""

    def __init__(self, cc: Any, hold_size: bool):
        self.__dict__.update(cc.__dict__)
        self._scf = independent_copy(cc._scf)
        self._holds_size = hold_size
        self._held: HeldSizes | None = cc._result.held_sizes
        self._last_fragment_sizes = cc.fragment_sizes if cc.sizes else None
        self._last_state: State | None = None
        self._keep_state()
        self.chkfile = None  # a checkpoint belongs to one geometry

    def __call__(self: Any, mol_or_geometry: Any, **options: Any) -> float:
        is_molecule = isinstance(mol_or_geometry, gto.MoleBase)
        mol = mol_or_geometry if is_molecule else self.mol.set_geom_(mol_or_geometry, inplace=False)
        self.reset()
        self._leave_geometry(mol)
        self.set(**options)
        self._check_own_inputs()
        self._check_own_orbitals(scf.hf.SCF(mol))
        if not self._scf.converged:
            self._scf.mo_coeff = None  # an SCF that has failed is tried again, even at the same geometry
        meanfield.move(self._scf, mol)
        ensure_solved(self._scf, self._options(), self._journal, self._last_state)
        self._keep_state()
        occupied = np.atleast_1d(self.nocc).tolist()
        if self._holds_size and self._held and self._held.serve(self._options(), self.mol, occupied):
            with lib.temporary_env(self, fragment=self._held.fragments, domain=self._held.domain, _energy=self.energy):
                self.run()
        else:
            self.run()
            self._held = self._result.held_sizes
        if not self._holds_size and self._last_fragment_sizes not in (None, self.fragment_sizes):
            self._journal.warn(
                f"the fragment's size changed from {self._last_fragment_sizes} to {self.fragment_sizes} (occupied, "
                "virtual), so the curve has a step here. With as_scanner(hold_size=True) it stays the same."
            )
        self._last_fragment_sizes = self.fragment_sizes
        return self.e_tot

    def _hold_own_sizes(self: Any) -> None:
        """Take the sizes at the present geometry, unless a run has given some. That needs no iterations."""
        if self._held is None:
            self._held = HeldSizes.of(self._setup())
            self._keep_state()

    def _keep_state(self) -> None:
        if self._scf.mo_coeff is not None and np.shape(self._scf.mo_coeff)[-2] == self._scf.mol.nao:
            self._last_state = State(self._scf)

    def _tell_of_failure(self: Any) -> None:
        raise ConvergenceError(f"MPCC has not converged at this geometry ({self.reason})")
