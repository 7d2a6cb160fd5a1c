"""Results in the form of MolSSI's QCSchema, version 1, which other programs read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..chemistry.basis import element_of, real_atoms
from ..errors import ConvergenceError, InputError
from ..version import __version__

_LEVELS = {"MP2": "mp2", "CCSD": "ccsd", "CCSD(T)": "ccsd_prt_pr"}


def atomic_result(
    name: str, mol: Any, about: Mapping[str, Any], levels: Mapping[str, float], extras: Mapping[str, Any]
) -> dict[str, Any]:
    """Return an `AtomicResult` with the total energies at these `levels`."""
    properties = {
        "calcinfo_natom": int(mol.natm),
        "calcinfo_nbasis": int(mol.nao),
        "calcinfo_nalpha": int(mol.nelec[0]),
        "calcinfo_nbeta": int(mol.nelec[1]),
        "nuclear_repulsion_energy": float(mol.energy_nuc()),
        "scf_total_energy": levels["HF"],
        "return_energy": levels["CCSD(T)"],
    }
    for level, key in _LEVELS.items():
        properties[f"{key}_total_energy"] = levels[level]
        properties[f"{key}_correlation_energy"] = levels[level] - levels["HF"]
    keywords = dict(about)
    found = {key: keywords.pop(key) for key in ("spin_square", "diagnostics")}
    return {
        "schema_name": "qcschema_output",
        "schema_version": 1,
        "molecule": _molecule(name, mol),
        "driver": "energy",
        "model": {"method": "ccsd(t)", "basis": about["basis"]},
        "keywords": keywords,
        "properties": properties,
        "return_result": levels["CCSD(T)"],
        "success": True,
        "provenance": {"creator": "tnmpcc", "version": __version__, "routine": "tnmpcc.energy"},
        "extras": {**extras, **found},
    }


def failed_operation(error: InputError) -> dict[str, Any]:
    """Return the `FailedOperation` that stands in the place of a result."""
    kind = "convergence_error" if isinstance(error, ConvergenceError) else "input_error"
    return {"success": False, "error": {"error_type": kind, "error_message": str(error)}}


def _molecule(name: str, mol: Any) -> dict[str, Any]:
    real = real_atoms(mol)
    return {
        "schema_name": "qcschema_molecule",
        "schema_version": 2,
        "name": name,
        "symbols": [element_of(mol, atom) for atom in range(mol.natm)],
        "real": [atom in real for atom in range(mol.natm)],
        "geometry": mol.atom_coords().ravel().tolist(),
        "molecular_charge": int(mol.charge),
        "molecular_multiplicity": abs(int(mol.spin)) + 1,
        "fix_com": True,
        "fix_orientation": True,
    }
