"""A reaction at one site: an aldehyde becomes its enol. The site grows bond by bond, until the energy settles.

Give two XYZ files and a basis to take another pair than the small one, which runs in seconds:

    python examples/17_reaction.py examples/geometries/nonadecanal.xyz examples/geometries/nonadecenol.xyz cc-pvdz
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import tnmpcc

SITE = [0, 1, 2]  # the oxygen and the two carbons whose bonds change
KCAL = 627.509


def tiles_of(path, basis, checkpoint):
    """With a checkpoint, a larger site computes only its new tiles."""
    mf = tnmpcc.read_molecule(path, basis, verbose=0).RHF().density_fit()
    return tnmpcc.Tiled(mf, site=SITE, chkfile=checkpoint).set_frozen()


def energies(cc):
    """Return the total energies of MP2, of CCSD at the site, and of CCSD(T) at the site."""
    return np.array([cc.e_hf + cc.e_mp2, cc.e_tot, cc.e_tot + cc.ccsd_t()])


def main(reactant, product, basis):
    print("kcal/mol       MP2    CCSD  with (T)  seconds")
    with tempfile.TemporaryDirectory() as folder:
        before = tiles_of(reactant, basis, Path(folder, "reactant.h5"))
        after = tiles_of(product, basis, Path(folder, "product.h5"))
        for bonds in 0, 1, 2:
            changes = KCAL * (energies(after.run(bonds=bonds)) - energies(before.run(bonds=bonds)))
            seconds = before.timings["total"] + after.timings["total"]
            print(f"bonds={bonds}  ", *(f"{x:7.2f}" for x in changes), f"{seconds:10.0f}")
    print(f"The tiles' own error is about {KCAL * after.error_of_difference(before):.2f} kcal/mol.")


if __name__ == "__main__":
    folder = Path(__file__).with_name("geometries")
    main(*sys.argv[1:] or (folder / "pentanal.xyz", folder / "pentenol.xyz", "sto-3g"))
