"""MPCC as a calculator of the Atomic Simulation Environment (ASE). It needs the `ase` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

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

    The fragments keep their first sizes, and each geometry starts from the amplitudes of the last one.

    Args:
        method: An `MPCC` object on the same atoms in the same order, which need not have run. Its basis, charge, spin,
            mean field and options serve every geometry. It is left unchanged.

    Attributes:
        scanner (MPCC): The calculation at the last geometry.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "forces", "dipole"]  # type: ignore[misc]

    def __init__(self, method: MPCC):
        if not isinstance(method, MPCC):
            raise InputError(f"the calculator takes an MPCC object, such as MPCC(mol.RHF()), not {method!r}")
        super().__init__()
        self.scanner = method.copy().as_scanner(hold_size=True)

    def calculate(
        self, atoms: Any = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = all_changes
    ) -> None:
        """As ASE calls it."""
        scanner, atoms = self.scanner, self.atoms if atoms is None else atoms
        for name, wanted in ("forces", Derivative.NUCLEAR), ("dipole", Derivative.RELAXED):
            if name in properties:
                check_options(wanted, scanner._scf, scanner)
        if system_changes or "energy" not in self.results:
            self.results = {}
            self.results["energy"] = energy_at(scanner, self._molecule(atoms)) * units.Hartree
        super().calculate(atoms, properties, system_changes)
        if "forces" in properties:
            self.results["forces"] = -scanner.nuc_grad_method().kernel() * units.Hartree / units.Bohr
        if "dipole" in properties:
            self.results["dipole"] = scanner.dip_moment(unit="AU") * units.Bohr

    def _molecule(self, atoms: Any) -> Any:
        mol = self.scanner.mol
        if atoms.pbc.any():
            raise InputError("the atoms are periodic, and MPCC is for molecules. Set pbc=False.")
        if (symbols := atoms.get_chemical_symbols()) != mol.elements:
            raise InputError(f"the calculator was made for the atoms {mol.elements}, not for {symbols}")
        return mol.copy().set(unit="Bohr").set_geom_(atoms.positions / units.Bohr)
