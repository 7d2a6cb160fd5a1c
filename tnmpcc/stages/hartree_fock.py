"""The mean field that we make for a molecule: density-fitted RHF, UHF or ROHF, perhaps with X2C or in a solvent."""

from __future__ import annotations

from typing import Any

from pyscf import scf

from ..chemistry.auxiliary import default_auxbasis
from ..chemistry.solvent import in_solvent
from ..errors import InputError
from .budget import SCF_SHARE

REFERENCES = "uhf", "rohf"


def mean_field(mol: Any, reference: str | None = None, *, solvent: Any = None, x2c: bool = False) -> Any:
    """Return a mean field that has not run yet. Its integrals go to disk unless they leave most of the memory free."""
    if reference not in (None, *REFERENCES):
        raise InputError(f"reference must be {' or '.join(map(repr, REFERENCES))}, not {reference!r}")
    if x2c and mol.has_ecp():
        raise InputError("x2c (--x2c) is for all electrons, and this basis has an ECP, which holds relativity already")
    if reference == "rohf":
        mol = mol.copy().set(spin=abs(mol.spin))  # PySCF's fitted ROHF fails on a negative spin.
    kind = scf.rohf.ROHF if reference == "rohf" else scf.uhf.UHF if reference or mol.spin else scf.hf.RHF
    plain = kind(mol).set(chkfile=None, _chkfile=None)  # PySCF's own temporary file would outlive a killed run
    if x2c:
        plain = plain.sfx2c1e()
    mf = plain.density_fit(auxbasis=default_auxbasis(mol, for_correlation=False))
    mf.with_df.max_memory = SCF_SHARE * mol.max_memory
    return mf if solvent is None else in_solvent(mf, solvent)
