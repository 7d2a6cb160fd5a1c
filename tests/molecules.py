"""Mean fields that several tests share, and PySCF's own methods in the RI basis."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pyscf import cc, df, gto, mp, scf

import tnmpcc

ROOT = Path(__file__).parent.parent
TIGHT = {"conv_tol": 1e-9, "conv_tol_normt": 1e-7}
WATER = [("O", (0, 0, 0)), ("H", (0, 0.757, 0.587)), ("H", (0.02, -0.757, 0.6))]


def geometry(name):
    return ROOT / "examples" / "geometries" / f"{name}.xyz"


def molecule(atoms=WATER, basis="6-31g", **options):
    if isinstance(atoms, str) and " " not in atoms:
        atoms = tnmpcc.read_xyz(geometry(atoms))
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def solved(mol):
    return scf.RHF(mol).density_fit(auxbasis=df.make_auxbasis(mol)).run(conv_tol=1e-11)


@cache
def mean_field(atoms="water-1", basis="cc-pvdz"):
    return solved(molecule(atoms, basis))


@cache
def unrestricted(atoms, kind, basis="6-31g", **options):
    mol = molecule(atoms, basis, **options)
    solver = {"UHF": scf.uhf.UHF, "ROHF": scf.rohf.ROHF}[kind](mol).density_fit(auxbasis=df.make_auxbasis(mol))
    return solver.run(conv_tol=1e-12, conv_tol_grad=1e-8, max_cycle=200)


def ri(mol):
    return df.DF(mol, auxbasis=df.make_auxbasis(mol, mp2fit=True))


def df_mp2(mf, **options):
    return mp.MP2(mf, **options).run(with_df=ri(mf.mol))


def df_ccsd(mf, **options):
    return cc.CCSD(mf, **options).run(with_df=ri(mf.mol), conv_tol=1e-10, conv_tol_normt=1e-8)


def df_uccsd(mf, frozen=None):
    """The solver and its (T), in semicanonical orbitals and on our fitted integrals."""
    uhf, fitting = mf.to_uhf(), ri(mf.mol)
    orbitals, fock = np.array(uhf.mo_coeff), uhf.get_fock()
    for C, f, filled, mask in zip(
        orbitals, fock, uhf.mo_occ, cc.uccsd.UCCSD(uhf, frozen).get_frozen_mask(), strict=True
    ):
        for side in mask & (filled > 0), mask & (filled == 0):
            C[:, side] = C[:, side] @ np.linalg.eigh(C[:, side].T @ f @ C[:, side])[1]
    plain = scf.uhf.UHF(mf.mol).set(mo_occ=uhf.mo_occ, mo_coeff=orbitals, _eri=fitting.get_eri(), converged=True)
    plain.get_veff = uhf.get_veff
    solver = cc.uccsd.UCCSD(plain, frozen).run(conv_tol=1e-11, conv_tol_normt=1e-8)
    return solver, solver.ccsd_t() if min(solver.nocc) > 1 else None


def everything(mf, frozen_occupied=0, frozen_virtual=0):
    occupied = mf.mol.nelectron // 2
    return tnmpcc.Orbitals(range(occupied - frozen_occupied), range(len(mf.mo_occ) - occupied - frozen_virtual))


def integrals_are_forbidden(monkeypatch):
    monkeypatch.delattr("tnmpcc.chemistry.direct.fill_tables")


crude_fits = pytest.mark.filterwarnings("ignore:the fit of .* is poor")
"""For tests that take low ranks on purpose."""


def force_bath(monkeypatch, scheme):
    """Small molecules would get none."""
    monkeypatch.setattr("tnmpcc.stages.plans.schemes.cheapest_scheme", lambda *_: scheme)
    monkeypatch.setattr("tnmpcc.stages.plans.reuse._RECENT", [])


doubtful_references = pytest.mark.filterwarnings("ignore:a single reference is doubtful")
"""For tests that take stretched bonds or poor orbitals on purpose."""
