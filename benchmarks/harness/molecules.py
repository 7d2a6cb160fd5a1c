"""The molecules of the benchmarks, and their mean fields."""

import numpy as np

import tnmpcc
from tnmpcc.chemistry import molecule
from tnmpcc.chemistry.xyz import read_geometry
from tnmpcc.stages import hartree_fock

from .results import BENCHMARKS, CACHE, replacing

PAPER_RANKS = {"oo": "1X", "ov": "2X", "vv": "2.5X"}


def cp_factors(ranks, **options):
    return {block: tnmpcc.CP(rank, **options) for block, rank in ranks.items()}


def geometry(name):
    """The file of a molecule: the benchmarks' own, or else that of the examples."""
    own = BENCHMARKS / "geometries" / f"{name}.xyz"
    return own if own.exists() else BENCHMARKS.parent / "examples" / "geometries" / own.name


def from_file(path, basis, max_memory, atoms=None):
    """As the command line makes it, with the charge and the spin of the file. `atoms` picks some of them."""
    whole, comment = read_geometry(path, None, "angstrom")
    mol = molecule.build_molecule([whole[x] for x in atoms or range(len(whole))], basis, comment.charge or 0)
    return mol.set(spin=comment.spin(mol.nelectron), max_memory=max_memory)


def mean_field(name, basis, max_memory=4000, atoms=None):
    """The orbitals are kept on disk, so that only the first call runs the SCF."""
    mol = from_file(geometry(name), basis, max_memory, atoms)
    atoms = atoms or range(mol.natm)
    return solved(mol, f"{name}-{atoms[0]}-{atoms[-1]}-{basis}")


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
