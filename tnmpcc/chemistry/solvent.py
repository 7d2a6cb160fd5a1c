"""A solvent as a polarizable continuum, in PySCF's conductor-like model (C-PCM)."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

import numpy as np
from pyscf import df, gto, lib

from ..errors import InputError
from .basis import real_atoms

DIELECTRIC_COLUMN = 5
"""The dielectric constant stands at this place in each entry of PySCF's table of solvents."""
GHOST_RADIUS = 1e-6
"""A ghost atom makes a cavity of so many bohr, which is as good as none. PySCF would give it that of a real atom."""
SURFACE_SHARE = 1 / 2
"""The integrals of the cavity's surface are kept only if they take less than this part of the free memory."""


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


@contextmanager
def keeping_surface_integrals(mf: Any) -> Iterator[None]:
    """Return a context in which a mean field's continuum computes the integrals of its surface only once.

    PySCF computes them twice in every cycle, which takes several times as long as the rest of the SCF.
    """
    continuum: Any = getattr(mf, "with_solvent", None)
    integrals = None if continuum is None else _surface_integrals(continuum)
    if integrals is None:
        yield
        return

    def potentials(densities: np.ndarray) -> np.ndarray:
        both_triangles = densities + np.tril(densities.mT, -1)
        return lib.pack_tril(both_triangles) @ integrals

    continuum._get_v = potentials
    continuum._get_vmat = lambda charges: lib.unpack_tril(-np.atleast_2d(charges) @ integrals.T)
    try:
        yield
    finally:
        del continuum._get_v, continuum._get_vmat


def _surface_integrals(continuum: Any) -> np.ndarray | None:
    """Return the potential of each pair of basis functions at each point of the surface, if that is worth keeping."""
    from pyscf.solvent import pcm

    if type(continuum) is not pcm.PCM or continuum.frozen:
        return None
    if not continuum._intermediates:
        continuum.build()
    mol = continuum.mol
    surface = continuum.surface
    charges = gto.fakemol_for_charges(surface["grid_coords"], expnt=surface["charge_exp"] ** 2)
    charges.cart = mol.cart
    needed_megabytes = 4e-6 * mol.nao * (mol.nao + 1) * charges.nbas
    if needed_megabytes > SURFACE_SHARE * (continuum.max_memory - lib.current_memory()[0]):
        return None
    return df.incore.aux_e2(mol, charges, aosym="s2ij")
