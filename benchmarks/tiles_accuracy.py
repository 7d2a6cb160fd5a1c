"""Errors and times of tiles at each named accuracy, against DF-CCSD(T), beside local natural orbitals (LNO).

LNO-CCSD(T) is that of pyscf-forge, which pip builds from its source with CMake and a BLAS.
"""

import sys
from functools import partial

from harness import lno, methods, pages, peers, reactions
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc

SETTINGS = {f"tiles, {name}": {"accuracy": name} for name in ("loose", "normal", "tight")}
LNO = {f"LNO-CCSD(T), {x}": float(x) for x in ("1e-5", "1e-6")}
SETS = {"isomerizations": reactions.ISOMERIZATIONS, "dimers": reactions.DIMERS, "reactions": list(reactions.LOCAL)}


def one_setting(name, mf):
    seconds, solver = timed(tnmpcc.Tiled(mf, **SETTINGS[name]).set_frozen().run)
    assert solver.converged
    yield name, {"seconds": seconds, "e_corr": solver.e_corr, "e_t": solver.ccsd_t()}


def run(name, species):
    return methods.run_side(partial(one_setting, name), species, is_ours=True)


def run_lno(name, species):
    return methods.run_side(lambda mf: [(name, lno.ccsd_t(mf, LNO[name]))], species, is_ours=False)


def measure(case, species):
    """Each setting has a process of its own, or it would find the plans of the one before."""
    sides = {f"MPCC ({name})": partial(in_fresh_process, run, name, species) for name in SETTINGS}
    sides |= {f"PySCF ({name})": partial(peers.in_pyscfs_process, run_lno, name, species) for name in LNO}
    return {"case": case, "species": species.key, "sign": species.sign, "sides": in_turn(sides, methods.SHORT)}


def table():
    results, names = stored(__file__), [*SETTINGS, *LNO]
    rows = [[name, *(x for cases in SETS.values() for x in methods.cells(results, cases, name))] for name in names]
    header = ["against DF-CCSD(T)", *(x for title in SETS for x in (f"{title}: mean", "largest", "seconds"))]
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, results.values(), ' FOLDER')}"


if __name__ == "__main__":
    every = [case for cases in SETS.values() for case in cases]
    session = Session(__file__, __doc__, every, folder=reactions.FOLDER)
    if not lno.is_installed():
        sys.exit("the peer is missing: pip install 'pyscf-forge>=1.1'")
    for case in session.cases:
        for species in reactions.species(case, session.folder):
            session.ensure(species.key, measure, case, species)
    if session.cases == every:
        print(table())
