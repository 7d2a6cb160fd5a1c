"""MPCC as a calculator of the Atomic Simulation Environment (ASE). It needs the `ase` extra."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from .chemistry.meanfield import is_open
from .chemistry.molecule import moved_to
from .chemistry.xyz.columns import WHOLE
from .derivatives.gradients import energy_at
from .derivatives.limits import Derivative, check_options
from .errors import InputError
from .solvers import MPCC

try:
    from ase import units
    from ase.calculators.calculator import Calculator, all_changes
except ImportError:
    raise ImportError("tnmpcc.ase needs ASE: install tnmpcc with its [ase] extra") from None

__all__ = ["MPCCCalculator"]


class MPCCCalculator(Calculator):
    """Gives the energy, the forces and the dipole in ASE's units. Each is computed only when it is asked for.

    The fragments keep the sizes that they have at the geometry of `method`, so all calculators from one `method` give
    one surface, as the images of a band need. Each geometry starts from the amplitudes of the last one.

    Args:
        method: An `MPCC` object on the same atoms in the same order, which need not have run. Its basis, charge, spin,
            mean field and options serve every geometry. It is left unchanged. Atoms that state another charge or spin
            are refused.

    Attributes:
        scanner (MPCC): The calculation at the last geometry.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "dipole"]  # type: ignore[misc]

    def __init__(self, method: MPCC):
        if not isinstance(method, MPCC):
            raise InputError(f"the calculator takes an MPCC object, such as MPCC(mol.RHF()), not {method!r}")
        super().__init__()
        self.scanner = method.copy().as_scanner()

    def set(self, **parameters: Any) -> dict[str, Any]:
        """Refuse every parameter, since ASE would keep it to no effect."""
        for name in parameters:
            raise InputError(
                f"the calculator takes no parameter {name!r}. Give the charge, the spin and all options to the "
                "molecule and the MPCC object, and make a new calculator from that."
            )
        return {}

    def calculate(
        self, atoms: Any = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = all_changes
    ) -> None:
        """Compute the properties of the atoms, and put them in `results`. ASE calls this when it needs one."""
        scanner = self.scanner
        atoms = self.atoms if atoms is None else atoms
        for name, wanted in ("forces", Derivative.NUCLEAR), ("dipole", Derivative.RELAXED):
            if name in properties:
                check_options(wanted, scanner._scf, scanner._options())
        if system_changes or "energy" not in self.results:
            self.results = {}
            mol = self._molecule(atoms)
            scanner._hold_own_sizes()
            self.results["energy"] = self.results["free_energy"] = energy_at(scanner, mol) * units.Hartree
        super().calculate(atoms, properties, system_changes)
        if "forces" in properties:
            self.results["forces"] = -scanner.nuc_grad_method().kernel() * units.Hartree / units.Bohr
        if "dipole" in properties:
            self.results["dipole"] = scanner.dip_moment(unit="AU") * units.Bohr

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        """Return what has changed in the atoms. ASE itself does not look at a charge or a spin in `atoms.info`."""
        _check_charge_and_spin(atoms, self.scanner._scf)
        return super().check_state(atoms, tol)

    def _molecule(self, atoms: Any) -> Any:
        mol = self.scanner.mol
        if atoms.pbc.any():
            raise InputError("the atoms are periodic, and MPCC is for molecules. Set pbc=False.")
        if (symbols := atoms.get_chemical_symbols()) != mol.elements:
            raise InputError(f"the calculator was made for the atoms {mol.elements}, not for {symbols}")
        _check_charge_and_spin(atoms, self.scanner._scf)
        return moved_to(mol, atoms.positions / units.Bohr)


def _check_charge_and_spin(atoms: Any, mf: Any) -> None:
    """Refuse atoms that state another charge or spin than the molecule has. Arrays of zeros state nothing."""
    mol = mf.mol
    spin = abs(mol.spin)
    stated = []
    if (charges := atoms.get_initial_charges()).any():
        stated.append(("initial_charges", charges.sum(), [mol.charge]))
    if (moments := atoms.get_initial_magnetic_moments()).any():
        stated.append(("initial_magmoms", np.linalg.norm(moments.sum(axis=0)), [spin]))
    # Programs differ in whether "spin" is 2S or the multiplicity.
    for key, allowed in ("charge", [mol.charge]), ("multiplicity", [spin + 1]), ("spin", [spin, spin + 1]):
        if isinstance(atoms.info.get(key), Real):
            stated.append((f"info[{key!r}]", atoms.info[key], allowed))
    for name, value, allowed in stated:
        if not np.isclose(value, allowed, rtol=0, atol=WHOLE).any():
            raise InputError(
                f"the atoms' {name} comes to {value:g}, but the calculator's molecule has charge={mol.charge} and "
                f"spin={mol.spin}. Make the calculator from a molecule with the charge and the spin that you mean."
            )
    if moments.any() and not is_open(mf):
        raise InputError("the atoms have initial_magmoms, but the calculator's mean field is a closed shell. Use UHF.")
