"""Calculators for the Atomic Simulation Environment (ASE). They need the `ase` extra."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from .chemistry.meanfield import is_open
from .chemistry.molecule import as_names, build_molecule, moved_to
from .chemistry.orbitals.frozen import CHEMICAL_CORE
from .chemistry.states import system_of
from .chemistry.xyz.columns import WHOLE
from .derivatives.gradients import energy_at
from .derivatives.limits import Derivative, check_options
from .errors import InputError, flags_as_arguments
from .jobs import Energy, energy
from .jobs.request import OPTIONS as OF_JOBS
from .solvers import MPCC
from .stages.hartree_fock import mean_field
from .stages.options import check_names

try:
    from ase import units
    from ase.calculators.calculator import Calculator, all_changes
except ImportError:
    raise ImportError("tnmpcc.ase needs ASE: install tnmpcc with its [ase] extra") from None

__all__ = ["EnergyCalculator", "MPCCCalculator"]

_IN_INFO = "charge", "multiplicity", "spin"


class _Calculator(Calculator):
    """The base of our calculators, which take their options once."""

    def set(self, **parameters: Any) -> dict[str, Any]:
        """Refuse every parameter, since ASE would keep it to no effect."""
        for name in parameters:
            raise InputError(
                f"the calculator takes no parameter {name!r} once it is made. Make a new calculator with the charge, "
                "the spin and the options that you mean."
            )
        return {}

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        """Return what has changed in the atoms. ASE itself does not look at a charge or a spin in `atoms.info`."""
        changes = super().check_state(atoms, tol)
        if self.atoms is not None and any(self.atoms.info.get(key) != atoms.info.get(key) for key in _IN_INFO):
            changes.append("info")
        return changes


class EnergyCalculator(_Calculator):
    """Gives the CCSD(T) energy of `tnmpcc.energy` for any molecule, in eV. It has no forces.

    Args:
        basis: As for `read_molecule`.
        charge: The default is what the atoms state in `info["charge"]` or their `initial_charges`, or else zero.
        spin: The number of unpaired electrons. The default is what they state in `info["multiplicity"]` or their
            `initial_magmoms`, or else zero.
        **options: Those of `tnmpcc.energy`, such as `limit=True`.

    Attributes:
        result (Energy): The whole result for the last atoms.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy"]  # type: ignore[misc]

    def __init__(self, basis: Any, *, charge: int | None = None, spin: int | None = None, **options: Any):
        super().__init__()
        check_names(options, [*OF_JOBS, "site"], "EnergyCalculator")
        self._molecule = partial(_new_molecule, basis=basis, charge=charge, spin=spin)
        self._options = options
        self.result: Energy | None = None

    def calculate(
        self, atoms: Any = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = all_changes
    ) -> None:
        """Compute the energy of the atoms, and put it in `results`. ASE calls this when it needs one."""
        atoms = self.atoms if atoms is None else atoms
        self.results = {}
        mol = self._molecule(atoms)
        options: dict[str, Any] = {"reference": _reference(atoms), **self._options}
        self.result = energy(mol, **options)
        super().calculate(atoms, properties, system_changes)
        self.results = dict.fromkeys(self.implemented_properties, self.result.e_tot * units.Hartree)


class MPCCCalculator(_Calculator):
    """Gives the energy, the forces and the dipole in ASE's units. Each is computed only when it is asked for.

    The fragments keep the sizes that they have at the geometry of `method`, so all calculators from one `method` give
    one surface, as the images of a band need. Each geometry starts from the amplitudes of the last one.

    Args:
        method: An `MPCC` object on the same atoms in the same order, which need not have run. Its basis, charge, spin,
            mean field and options serve every geometry. It is left unchanged. Atoms that state another charge or spin
            are refused.
        basis: In place of a `method`. The calculator then takes any molecule, as `EnergyCalculator` does. It makes an
            `MPCC` with a frozen core whenever the elements, the charge or the spin change.
        charge: With a `basis`, as for `EnergyCalculator`.
        spin: Likewise.
        **options: With a `basis`, those of `MPCC`.

    Attributes:
        scanner (MPCC): The calculation at the last geometry.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "dipole"]  # type: ignore[misc]

    def __init__(
        self,
        method: MPCC | None = None,
        *,
        basis: Any = None,
        charge: int | None = None,
        spin: int | None = None,
        **options: Any,
    ):
        super().__init__()
        self.scanner: Any = None
        self._takes_any = method is None and basis is not None
        if self._takes_any:
            check_names(options)
            self._new_molecule = partial(_new_molecule, basis=basis, charge=charge, spin=spin)
            self._options = {"frozen": CHEMICAL_CORE, **options}
        elif isinstance(method, MPCC) and not options and basis is charge is spin is None:
            self.scanner = method.copy().as_scanner()
        else:
            raise InputError(
                "the calculator takes an MPCC object alone, such as MPCC(mol.RHF()), or else a basis= with any options"
            )

    def calculate(
        self, atoms: Any = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = all_changes
    ) -> None:
        """Compute the properties of the atoms, and put them in `results`. ASE calls this when it needs one."""
        atoms = self.atoms if atoms is None else atoms
        if self._takes_any and system_changes:
            self._follow(atoms)
        scanner = self.scanner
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
        """Return what has changed in the atoms, and refuse a charge or a spin that the `method` does not have."""
        if not self._takes_any:
            _check_charge_and_spin(atoms, self.scanner._scf)
        return super().check_state(atoms, tol)

    def _follow(self, atoms: Any) -> None:
        """Make a new calculation, unless the atoms are the last molecule at another geometry."""
        mf = mean_field(self._new_molecule(atoms), _reference(atoms))
        last = self.scanner and self.scanner._scf
        if last is None or (system_of(last.mol), is_open(last)) != (system_of(mf.mol), is_open(mf)):
            self.scanner = MPCC(mf, **self._options).as_scanner()

    def _molecule(self, atoms: Any) -> Any:
        mol = self.scanner.mol
        _check_not_periodic(atoms)
        if (symbols := atoms.get_chemical_symbols()) != mol.elements:
            raise InputError(f"the calculator was made for the atoms {mol.elements}, not for {symbols}")
        _check_charge_and_spin(atoms, self.scanner._scf)
        return moved_to(mol, atoms.positions / units.Bohr)


def _check_not_periodic(atoms: Any) -> None:
    if atoms.pbc.any():
        raise InputError("the atoms are periodic, and MPCC is for molecules. Set pbc=False.")


def _stated_charges(atoms: Any) -> dict[str, float]:
    """Return the charge that the atoms state in each place where they state one. An array of zeros states nothing."""
    stated = {}
    if (charges := atoms.get_initial_charges()).any():
        stated["initial_charges"] = float(charges.sum())
    if isinstance(atoms.info.get("charge"), Real):
        stated["info['charge']"] = atoms.info["charge"]
    return stated


def _stated_spins(atoms: Any) -> dict[str, float]:
    """Return the number of unpaired electrons that the atoms state, in each place where they do so plainly."""
    stated = {}
    if (moments := atoms.get_initial_magnetic_moments()).any():
        stated["initial_magmoms"] = float(np.linalg.norm(moments.sum(axis=0)))
    if isinstance(atoms.info.get("multiplicity"), Real):
        stated["info['multiplicity']"] = atoms.info["multiplicity"] - 1
    return stated


def _reference(atoms: Any) -> str | None:
    """Return "uhf" for atoms with magnetic moments, even if those add up to a singlet."""
    return "uhf" if atoms.get_initial_magnetic_moments().any() else None


def _new_molecule(atoms: Any, basis: Any, charge: int | None, spin: int | None) -> Any:
    """Return the molecule of any atoms. A charge or a spin that is not given is the one that they state."""
    _check_not_periodic(atoms)
    if charge is None:
        charge = round(next(iter(_stated_charges(atoms).values()), 0))
    listed = list(zip(atoms.get_chemical_symbols(), map(tuple, atoms.positions.tolist()), strict=True))
    with flags_as_arguments():
        mol = build_molecule(listed, as_names(basis), charge)
    if spin is None:
        spin = round(next(iter(_stated_spins(atoms).values()), 0))
    if (mol.nelectron - spin) % 2 or abs(spin) > mol.nelectron:
        raise InputError(
            f"{mol.nelectron} electrons cannot have {spin} unpaired ones. Set atoms.info['charge'] and "
            "atoms.info['multiplicity'], or give the calculator a charge and a spin."
        )
    mol.spin = spin
    _check_statements(atoms, mol)
    return mol


def _check_statements(atoms: Any, mol: Any) -> None:
    """Refuse atoms that state another charge or spin than the molecule has."""
    spin = abs(mol.spin)
    stated = [(name, value, [mol.charge]) for name, value in _stated_charges(atoms).items()]
    stated += [(name, value, [spin]) for name, value in _stated_spins(atoms).items()]
    if isinstance(atoms.info.get("spin"), Real):  # Programs differ in whether this is 2S or the multiplicity.
        stated.append(("info['spin']", atoms.info["spin"], [spin, spin + 1]))
    for name, value, allowed in stated:
        if not np.isclose(value, allowed, rtol=0, atol=WHOLE).any():
            raise InputError(
                f"the atoms' {name} does not agree with the calculator's molecule, which has charge={mol.charge} and "
                f"spin={mol.spin}. Make the calculator with the charge and the spin that you mean."
            )


def _check_charge_and_spin(atoms: Any, mf: Any) -> None:
    _check_statements(atoms, mf.mol)
    if atoms.get_initial_magnetic_moments().any() and not is_open(mf):
        raise InputError("the atoms have initial_magmoms, but the calculator's mean field is a closed shell. Use UHF.")
