"""The command line's molecule and mean field."""

from __future__ import annotations

import re
import sys
import warnings
from typing import Any

from pyscf import df, gto, scf

from ..chemistry.basis import load_basis
from ..chemistry.xyz import Atom
from ..errors import InputError


def build_molecule(atoms: list[Atom], basis: str, charge: int) -> Any:
    """A closed-shell molecule, with the ECPs that belong to its basis. Its log goes to standard error."""
    ecp = {}
    for name in dict.fromkeys(symbol for symbol, _ in atoms):
        if load_basis(basis, name.removeprefix("GHOST-")) is None:
            raise InputError(f"the basis {basis!r} is unknown, or has no functions for {name}")
        if not name.startswith("GHOST-") and (core := _ecp(basis, name)):
            ecp[name] = core
    mol = gto.Mole(atom=atoms, basis=basis, ecp=ecp, spin=None, verbose=0)
    mol.stdout = sys.stderr
    mol.build(dump_input=False, parse_arg=False)
    electrons = mol.nelectron - charge
    if not 0 < electrons <= 2 * mol.nao:
        raise InputError(f"charge {charge} leaves {electrons} electrons for {mol.nao} orbitals. Check --charge.")
    if electrons % 2:
        raise InputError(
            f"the molecule has an odd number of electrons ({electrons}), and MPCC needs closed shells. Check --charge."
        )
    return mol.build(charge=charge, spin=0, dump_input=False, parse_arg=False)


def _ecp(basis: str, symbol: str) -> Any:
    name = basis.split("@")[0]
    # The augmented -PP bases use the ECPs of the plain ones.
    for candidate in (name, re.sub(r"(?i)^aug-?", "", name)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if core := gto.basis.load_ecp(candidate, symbol):
                    return core
        except (RuntimeError, LookupError, ValueError, TypeError, OSError):
            continue
    return None


def mean_field(mol: Any) -> Any:
    """Density-fitted RHF, not yet run. Its integrals go to disk unless they leave most of the memory free."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mf = scf.RHF(mol).density_fit(auxbasis=df.make_auxbasis(mol))
    mf.with_df.max_memory = mol.max_memory / 4
    return mf.set(conv_tol=1e-11, max_cycle=100, chkfile=None)


def solve(mf: Any) -> Any:
    """The mean field after running it, with a second-order solver if DIIS fails."""
    if mf.run().converged:
        return mf
    return mf.newton().run(mf.mo_coeff, mf.mo_occ)
