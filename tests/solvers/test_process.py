"""A run leaves the process around it alone, so that runs in threads cannot harm each other or the program."""

import gc
import io
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from molecules import mean_field, molecule, solved
from pyscf.gto.basis import parse_cp2k, parse_nwchem, parse_nwchem_ecp

from tnmpcc import AVAS, CP, MPCC

AMMONIA = "N 0 0 0.12; H 0 0.94 -0.27; H 0.81 -0.47 -0.27; H -0.81 -0.47 -0.27"


def shared_state():
    evaluates = [parser.DISABLE_EVAL for parser in (parse_cp2k, parse_nwchem, parse_nwchem_ecp)]
    return sys.stdout, sys.stderr, id(warnings.filters), warnings.showwarning, gc.isenabled(), evaluates


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.slow
def test_nothing_is_swapped_at_any_call_of_ours(monkeypatch):
    def run():
        cc = MPCC(solved(molecule()), AVAS(natural=1e-2), factors={"vv": CP()}, progress=True, paths="dp").run()
        return cc.ccsd_t()

    def watch(frame, event, argument):
        caller = frame.f_back.f_globals.get("__name__", "") if frame.f_back else ""
        if event == "call" and caller.startswith("tnmpcc") and shared_state() != before:
            swapped.add(frame.f_back.f_code.co_name)

    monkeypatch.setattr(sys, "stderr", Terminal())
    MPCC(
        mean_field("water-1", "sto-3g"), AVAS(), factors="cp", progress=True
    ).run()  # libraries may add filters on import
    before, swapped = shared_state(), set()
    sys.setprofile(watch)
    try:
        run()
    finally:
        sys.setprofile(None)
    assert not swapped


def test_three_runs_at_once(capsys):
    mf = mean_field(AMMONIA)
    alone, before = MPCC(mf, AVAS()).run().e_corr, shared_state()
    with ThreadPoolExecutor(3) as pool:
        energies = list(pool.map(lambda _: MPCC(mf, AVAS()).run().e_corr, range(3)))
    assert energies == pytest.approx([alone] * 3, abs=1e-9)
    assert shared_state() == before
    print("still there")
    assert capsys.readouterr().out == "still there\n"
