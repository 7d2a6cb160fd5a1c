"""The molecules of the benchmarks, and their mean fields."""

import numpy as np

import tnmpcc
from tnmpcc.cli import hartree_fock, molecule

from .results import BENCHMARKS, CACHE, replacing

PAPER_RANKS = {"oo": "1X", "ov": "2X", "vv": "2.5X"}


def cp_factors(ranks, **options):
    return {block: tnmpcc.CP(rank, **options) for block, rank in ranks.items()}


def geometry(name):
    """The file of a molecule: the benchmarks' own, or else that of the examples."""
    own = BENCHMARKS / "geometries" / f"{name}.xyz"
    return own if own.exists() else BENCHMARKS.parent / "examples" / "geometries" / own.name


def mean_field(name, basis, max_memory=4000, atoms=None):
    """As the command line makes it. The orbitals are kept on disk, so that only the first call runs the SCF."""
    whole = tnmpcc.read_xyz(geometry(name))
    atoms = atoms or range(len(whole))
    mol = molecule.build_molecule([whole[x] for x in atoms], basis, 0)
    return solved(mol.set(max_memory=max_memory), f"{name}-{atoms[0]}-{atoms[-1]}-{basis}")


def solved(mol, name):
    mf, path = hartree_fock.mean_field(mol), CACHE / f"{name}.npz"
    if path.exists():
        mf.with_df.build()
        with np.load(path) as saved:
            return mf.set(converged=True, **{key: saved[key][()] for key in saved})
    assert mf.run(conv_tol=1e-10).converged
    with replacing(path) as file:
        np.savez(file, **{key: getattr(mf, key) for key in ("mo_coeff", "mo_occ", "mo_energy", "e_tot")})
    return mf
