"""What the users of PySCF's CCSD reach for, against that CCSD."""

import pickle

import numpy as np
import pytest
from molecules import TIGHT, df_ccsd, df_mp2, everything, integrals_are_forbidden, mean_field, molecule
from pyscf import cc as pyscf_cc

import tnmpcc


@pytest.mark.parametrize("frozen", [None, 1, [0, 2, 11]])
def test_the_counts_of_orbitals(frozen):
    mf = mean_field("water-1", "6-31g")
    ours, theirs = tnmpcc.MPCC(mf, frozen=frozen), pyscf_cc.CCSD(mf, frozen=frozen)
    assert (ours.nocc, ours.nmo) == (theirs.nocc, theirs.nmo)
    assert np.array_equal(ours.mo_occ, theirs.mo_occ)
    assert np.array_equal(ours.get_frozen_mask(), theirs.get_frozen_mask())


def test_the_mask_runs_the_mean_field_and_the_counts_do_not():
    cc = tnmpcc.MPCC(molecule(basis="sto-3g").RHF()).set_frozen()
    assert cc.nocc is cc.nmo is cc.mo_occ is None
    assert cc.get_frozen_mask().tolist() == [False] + 6 * [True]
    assert (cc.nocc, cc.nmo) == (4, 6)


def test_a_subclass_may_keep_attributes_with_those_names():
    class Counting(tnmpcc.MPCC):
        def __init__(self, mf):
            super().__init__(mf)
            self.nocc = self.nmo = self.mo_occ = "mine"

    cc = Counting(mean_field("water-1", "sto-3g")).run()
    assert cc.converged and cc.nocc == "mine"
