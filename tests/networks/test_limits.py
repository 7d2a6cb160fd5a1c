"""Exact properties of the method, and agreement with PySCF."""

import numpy as np
import pytest
from molecules import TIGHT, WATER, df_ccsd, df_mp2, everything, mean_field, molecule, ri, solved
from pyscf import cc as pyscf_cc
from pyscf import lib
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from tnmpcc import AVAS, MPCC, Orbitals, networks
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize


def pyscf_residuals(mf, t1, t2, fock=None):
    peer = pyscf_cc.CCSD(mf).set(with_df=ri(mf.mol))
    integrals = peer.ao2mo()
    if fock is not None:
        integrals.fock, integrals.mo_energy = fock, fock.diagonal().copy()
    gaps = integrals.mo_energy[len(t1) :] - integrals.mo_energy[: len(t1), None]
    new1, new2 = peer.update_amps(t1, t2, integrals)
    return (t1 - new1) * gaps, (t2 - new2) * (gaps[:, None, :, None] + gaps[None, :, None, :])


@pytest.mark.parametrize("objective", ["time", "scaling"])
def test_ccsd_residual_at_random_amplitudes(objective):
    mf, random = mean_field(), np.random.default_rng(1)
    t1, t2, noise = (random.normal(0, 0.1, shape) for shape in [(5, 19), (5, 5, 19, 19), (24, 24)])
    t2 = t2 + t2.transpose(1, 0, 3, 2)
    fock = np.diag(mf.mo_energy) + (noise + noise.T) / 3
    J = mf.mo_coeff.T @ lib.unpack_tril(np.vstack(list(ri(mf.mol).loop()))) @ mf.mo_coeff
    cut = {"o": slice(5), "v": slice(5, None)}
    arrays = {networks.t1: t1, networks.t2: t2}
    for p, q in "oo", "ov", "vv":
        arrays[getattr(networks, f"f_{p}{q}")] = fock[cut[p], cut[q]]
        arrays[getattr(networks, f"J_{p}{q}")] = J[:, cut[p], cut[q]]
    sizes = {networks.occupied: 5, networks.virtual: 19, networks.auxiliary: len(J)}
    plan = optimize([networks.ccsd_singles, networks.ccsd_doubles], sizes=sizes, objective=objective)
    for ours, theirs in zip(Executor(plan).run(arrays), pyscf_residuals(mf, t1, t2, fock), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


@pytest.mark.parametrize("frozen", [None, 1, [0, 22, 23]])
def test_no_fragment_is_mp2(frozen):
    cc, peer = MPCC(mean_field(), [], frozen=frozen).run(**TIGHT), df_mp2(mean_field(), frozen=frozen)
    assert cc.e_corr == pytest.approx(peer.e_corr, abs=2e-8)
    np.testing.assert_allclose(cc.t2, peer.t2, atol=1e-7)


def test_all_orbitals_are_ccsd():
    mf = mean_field()
    cc, peer = MPCC(mf, everything(mf, 1, 1), frozen=[0, 23]).run(**TIGHT), df_ccsd(mf, frozen=[0, 23])
    assert cc.e_tot == pytest.approx(peer.e_tot, abs=1e-8)
    np.testing.assert_allclose(cc.t1, peer.t1, atol=1e-6)
    np.testing.assert_allclose(cc.t2, peer.t2, atol=1e-6)


def test_the_fragment_block_of_pyscfs_residual_vanishes():
    occ, vir = [1, 3, 4], [0, 2, 5]
    cc = MPCC(mean_field(), Orbitals(occ, vir)).run(**TIGHT)
    singles, doubles = pyscf_residuals(mean_field(), cc.t1, cc.t2)
    assert abs(singles[np.ix_(occ, vir)]).max() < 1e-7
    assert abs(doubles[np.ix_(occ, occ, vir, vir)]).max() < 1e-7
    assert abs(doubles).max() > 1e-3


def test_rotations_inside_the_four_blocks_change_nothing():
    mf, fragment = mean_field(), Orbitals([2, 3, 4], [0, 1, 2, 3])
    rotation = block_diag(*(ortho_group.rvs(size, random_state=size) for size in (2, 3, 4, 15)))
    plain, rotated = (MPCC(mf, fragment, mo_coeff=mf.mo_coeff @ x).run(**TIGHT) for x in (np.eye(24), rotation))
    assert rotated.e_tot == pytest.approx(plain.e_tot, abs=1e-9)
    np.testing.assert_allclose(rotated.t1, rotation[:5, :5].T @ plain.t1 @ rotation[5:, 5:], atol=1e-7)


def test_far_apart_molecules_add_up():
    far = [("F", (500, 0, 0)), ("H", (500, 0, 0.92))]
    parts = sum(MPCC(solved(molecule(atoms)), AVAS()).run(**TIGHT).e_corr for atoms in (WATER, far))
    mf = solved(molecule(WATER + far))
    for fragment in AVAS(), [AVAS(atoms=[0, 1, 2]), AVAS(atoms=[3, 4])]:
        assert MPCC(mf, fragment).run(**TIGHT).e_corr == pytest.approx(parts, abs=1e-8)
