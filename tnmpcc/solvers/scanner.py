"""MPCC as a function of the geometry."""

from __future__ import annotations

from typing import Any

from pyscf import gto, lib, scf

from ..chemistry import scratch
from ..chemistry.copying import independent_copy
from ..chemistry.orbitals.fragments import as_list
from .records.journal import Journal


class Scanner(lib.SinglePointScanner):
    """Mixed into the class of a calculation by `as_scanner`. Calling it with a molecule gives the total energy."""

    def __init__(self, cc: Any, hold_size: bool = False):
        self.__dict__.update(cc.__dict__)
        self._scf = independent_copy(cc._scf).as_scanner()
        self._last_fragment_sizes = cc.fragment_sizes if cc.sizes else None
        self._holds_size: bool = hold_size
        self.chkfile = None  # a checkpoint belongs to one geometry

    def __call__(self: Any, mol_or_geometry: Any, **options: Any) -> float | None:
        is_molecule = isinstance(mol_or_geometry, gto.MoleBase)
        mol = mol_or_geometry if is_molecule else self.mol.set_geom_(mol_or_geometry, inplace=False)
        if self._holds_size:
            self.fragment = [self._held_fragments.get(fragment, fragment) for fragment in as_list(self.fragment)]
            self.domain = self._held_domain if self.domain == self._held_domain else self.domain
        self.reset()
        self._leave_geometry(mol)
        self.set(**options)
        self._check_own_inputs()
        scratch.directory()
        self._check_own_orbitals(scf.hf.SCF(mol))
        with scratch.room_for_scf(self._scf.reset(mol)):
            self._scf(mol)
        self.run()
        if self._last_fragment_sizes not in (None, self.fragment_sizes):
            Journal(self).warn(
                f"the fragment's size changed from {self._last_fragment_sizes} to {self.fragment_sizes} (occupied, "
                "virtual), so the curve has a step here. With as_scanner(hold_size=True) it stays the same."
            )
        self._last_fragment_sizes = self.fragment_sizes
        return self.e_tot
