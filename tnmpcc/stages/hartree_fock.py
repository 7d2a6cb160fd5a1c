"""The mean field that we make for a molecule: density-fitted RHF, UHF or ROHF."""

from __future__ import annotations

from typing import Any

from pyscf import scf

from ..chemistry.auxiliary import default_auxbasis
from .budget import SCF_SHARE

REFERENCES = "uhf", "rohf"


def mean_field(mol: Any, reference: str | None = None) -> Any:
    """Return a mean field that has not run yet. Its integrals go to disk unless they leave most of the memory free."""
    kind = scf.rohf.ROHF if reference == "rohf" else scf.uhf.UHF if reference or mol.spin else scf.hf.RHF
    plain = kind(mol).set(chkfile=None, _chkfile=None)  # PySCF's own temporary file would outlive a killed run
    mf = plain.density_fit(auxbasis=default_auxbasis(mol, for_correlation=False))
    mf.with_df.max_memory = SCF_SHARE * mol.max_memory
    return mf
