"""Errors and times of tiles at each named accuracy, against DF-CCSD(T), beside local natural orbitals (LNO).

LNO-CCSD(T) is that of pyscf-forge, which pip builds from its source with CMake and a BLAS.
"""

import sys
from functools import partial

from harness import lno, methods, pages, peers, reactions
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn, timed
from tiles_errors import SETS

import tnmpcc

SETTINGS = {f"tiles, {name}": name for name in ("loose", "normal", "tight")}
LNO = {f"LNO-CCSD(T), {x}": float(x) for x in ("1e-5", "1e-6")}
BESIDE_LNO = [case for cases in SETS.values() for case in cases[: max(len(cases) // 3, 1)]]
"""The first third of each set, and at least one. The tight setting and the peer are too slow for all of them."""


def one_setting(name, mf):
    seconds, solver = timed(tnmpcc.Tiled(mf, accuracy=SETTINGS[name]).set_frozen().run)
    assert solver.converged
    yield name, {"seconds": seconds, "e_corr": solver.e_corr, "e_t": solver.ccsd_t()}


def run(name, species):
    return methods.run_side(partial(one_setting, name), species, is_ours=True)


def run_lno(name, species):
    return methods.run_side(lambda mf: [(name, lno.ccsd_t(mf, LNO[name]))], species, is_ours=False)


def measure(case, species):
    """Each setting has a process of its own, or it would find the plans of the one before."""
    molecule = {"case": case, "species": species.key, "sign": species.sign}
    sides = {f"MPCC ({name})": partial(in_fresh_process, run, name, species) for name in SETTINGS}
    sides |= {f"PySCF ({name})": partial(peers.in_pyscfs_process, run_lno, name, species) for name in LNO}
    return molecule | {"sides": in_turn(sides, methods.SHORT)}


def table():
    results = stored(__file__)
    dimers = [case for case in BESIDE_LNO if case in reactions.DIMERS]
    groups = {"reactions": [case for case in BESIDE_LNO if case not in dimers], "dimers": dimers}
    beside = [
        [name, *(x for cases in groups.values() for x in methods.cells(results, cases, name))]
        for name in (*SETTINGS, *LNO)
    ]
    header = (x for title, cases in groups.items() for x in (f"{len(cases)} {title}: mean", "largest", "seconds"))
    return "\n\n".join(
        [pages.table(["beside LNO", *header], beside), pages.caption(__file__, results.values(), " FOLDER")]
    )


if __name__ == "__main__":
    session = Session(__file__, __doc__, BESIDE_LNO, folder=reactions.FOLDER)
    if not lno.is_installed():
        sys.exit("the peer is missing: pip install 'pyscf-forge>=1.1'")
    for case in session.cases:
        for species in reactions.species(case, session.folder):
            session.ensure(species.key, measure, case, species)
    if session.cases == BESIDE_LNO:
        print(table())
