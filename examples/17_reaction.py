"""A reaction at one site: an aldehyde becomes its enol. The fragment grows bond by bond, until the energy settles.

Give two XYZ files and a basis to take another pair than the small one, which runs in seconds:

    python examples/17_reaction.py examples/geometries/nonadecanal.xyz examples/geometries/nonadecenol.xyz cc-pvdz
"""

import sys
import time
from pathlib import Path

import tnmpcc

SITE = [0, 1, 2]  # the oxygen and the two carbons whose bonds change
KCAL = 627.509


def hartree_fock(path, basis):
    return tnmpcc.read_molecule(path, basis, verbose=0).RHF().density_fit().run()


def energies(mf, bonds):
    """Of MP2, of MPCC, and of MPCC with the local (T)."""
    fragment = tnmpcc.AVAS(atoms=SITE, bonds=bonds, natural=1e-4)
    cc = tnmpcc.MPCC(mf, fragment, energy="local", domain=1e-6).set_frozen().run()
    return cc.e_hf + cc.e_mp2, cc.e_tot, cc.e_tot + cc.ccsd_t()


def main(reactant, product, basis):
    before, after = hartree_fock(reactant, basis), hartree_fock(product, basis)
    print("kcal/mol       MP2    MPCC  with (T)  seconds")
    for bonds in 0, 1, 2:
        started = time.perf_counter()
        changes = [KCAL * (y - x) for x, y in zip(energies(before, bonds), energies(after, bonds), strict=True)]
        print(f"bonds={bonds}  ", *(f"{x:7.2f}" for x in changes), f"{time.perf_counter() - started:10.0f}")


if __name__ == "__main__":
    folder = Path(__file__).with_name("geometries")
    main(*sys.argv[1:] or (folder / "pentanal.xyz", folder / "pentenol.xyz", "sto-3g"))
