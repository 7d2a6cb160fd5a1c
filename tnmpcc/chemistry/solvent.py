"""A solvent as a polarizable continuum, in PySCF's conductor-like model (C-PCM)."""

from __future__ import annotations

import difflib
from math import inf
from typing import Any

from ..errors import InputError
from .basis import real_atoms

DIELECTRIC_COLUMN = 5
"""The dielectric constant stands at this place in each entry of PySCF's table of solvents."""
GHOST_RADIUS = 1e-6
"""A ghost atom makes a cavity of so many bohr, which is as good as none. PySCF would give it that of a real atom."""


def dielectric_constant(solvent: Any) -> float:
    """Return the dielectric constant of a solvent that is given by its name, or by that constant itself."""
    from pyscf.solvent.smd import solvent_db

    known = {name.lower(): entry[DIELECTRIC_COLUMN] for name, entry in solvent_db.items() if name}
    text = str(solvent).lower()
    try:
        constant = known[text] if text in known else float(text)
    except ValueError:
        close = difflib.get_close_matches(text, known, n=3) or ["water"]
        raise InputError(
            f"the solvent {text[:80]!r} is unknown. Give a name such as {' or '.join(map(repr, close))}, or a "
            "dielectric constant."
        ) from None
    if not 1 < constant < inf:
        raise InputError(f"a solvent's dielectric constant must be above 1, not {solvent!r}")
    return float(constant)


def in_solvent(mf: Any, solvent: Any) -> Any:
    """Return a mean field like this one, in a solvent."""
    from pyscf.solvent import pcm

    continuum = pcm.PCM(mf.mol)
    continuum.eps = dielectric_constant(solvent)
    if len(real_atoms(mf.mol)) < mf.mol.natm:
        continuum.radii_table = continuum.vdw_scale * pcm.modified_Bondi
        continuum.radii_table[0] = GHOST_RADIUS
    return pcm.pcm_for_scf(mf, continuum)
