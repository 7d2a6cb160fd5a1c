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

SETTINGS = {f"tiles, {name}": name for name in ("loose", "normal", "tight")}
ON_ALL = list(SETTINGS)[:2]
LNO = {f"LNO-CCSD(T), {x}": float(x) for x in ("1e-5", "1e-6")}
SETS = {
    "isomerizations": reactions.ISOMERIZATIONS,
    "dimers": reactions.DIMERS,
    "reactions at one site": list(reactions.LOCAL),
    "aromatic reactions": list(reactions.AROMATIC),
}
EVERY = [case for cases in SETS.values() for case in cases]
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
    if case not in BESIDE_LNO:  # only the errors count here, so a slow spell does no harm
        return molecule | {"sides": {f"MPCC ({name})": in_fresh_process(run, name, species) for name in ON_ALL}}
    sides = {f"MPCC ({name})": partial(in_fresh_process, run, name, species) for name in SETTINGS}
    sides |= {f"PySCF ({name})": partial(peers.in_pyscfs_process, run_lno, name, species) for name in LNO}
    return molecule | {"sides": in_turn(sides, methods.SHORT)}


def tables():
    results = stored(__file__)
    errors = [
        [f"{len(cases)} {title}", *(x for name in ON_ALL for x in methods.cells(results, cases, name)[:2])]
        for title, cases in {**SETS, "in all": EVERY}.items()
    ]
    dimers = [case for case in BESIDE_LNO if case in reactions.DIMERS]
    groups = {"reactions": [case for case in BESIDE_LNO if case not in dimers], "dimers": dimers}
    beside = [
        [name, *(x for cases in groups.values() for x in methods.cells(results, cases, name))]
        for name in (*SETTINGS, *LNO)
    ]
    header = (x for title, cases in groups.items() for x in (f"{len(cases)} {title}: mean", "largest", "seconds"))
    parts = (
        pages.table(
            ["against DF-CCSD(T)", *(x for name in ON_ALL for x in (f"{SETTINGS[name]}: mean", "largest"))], errors
        ),
        pages.table(["beside LNO", *header], beside),
        pages.caption(__file__, results.values(), " FOLDER"),
    )
    return "\n\n".join(parts)


if __name__ == "__main__":
    session = Session(__file__, __doc__, EVERY, folder=reactions.FOLDER)
    if set(session.cases) & set(BESIDE_LNO) and not lno.is_installed():
        sys.exit("the peer is missing: pip install 'pyscf-forge>=1.1'")
    for case in session.cases:
        for species in reactions.species(case, session.folder):
            session.ensure(species.key, measure, case, species)
    if session.cases == EVERY:
        print(tables())
