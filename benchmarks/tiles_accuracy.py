"""Errors and times of tiles at each named accuracy, against DF-CCSD(T), beside two other local methods.

Those are the LNO-CCSD(T) of pyscf-forge and the DLPNO-CCSD(T) of Psi4.
"""

import sys
from functools import partial

from harness import lno, methods, pages, peers, psi4_peer, reactions
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn
from tiles_errors import SETS

SETTINGS = {f"tiles, {name}": name for name in ("loose", "normal", "tight")}
LNO, LNO_THRESHOLD = "LNO-CCSD(T) at 1e-5", 1e-5
DLPNO = "DLPNO-CCSD(T), normal"
CASES = [case for cases in SETS.values() for case in cases[: max(len(cases) // 3, 1)]]
"""These are the first third of each set. The tight setting and the peers are too slow for all cases."""
DIMERS = [case for case in CASES if case in reactions.DIMERS]
REACTIONS = [case for case in CASES if case not in DIMERS]
BESIDE_DLPNO = REACTIONS[::2]


def run(name, species):
    return methods.run_side(lambda mf: [(name, methods.tiles(mf, SETTINGS[name]))], species, is_ours=True)


def run_lno(species):
    return methods.run_side(lambda mf: [(LNO, lno.ccsd_t(mf, LNO_THRESHOLD))], species, is_ours=False)


def run_dlpno(species):
    found = psi4_peer.run("dlpno", species.atoms, species.basis, species.charge)
    return found | {"methods": {DLPNO: found}}


def measure(case, species):
    """Each setting has a process of its own, or it would find the plans of the one before."""
    sides = {f"MPCC ({name})": partial(in_fresh_process, run, name, species) for name in SETTINGS}
    sides["PySCF"] = partial(peers.in_pyscfs_process, run_lno, species)
    if case in BESIDE_DLPNO:
        sides["Psi4"] = partial(run_dlpno, species)
    return {"case": case, "species": species.key, "sign": species.sign, "sides": in_turn(sides, methods.SHORT)}


def table():
    results = stored(__file__)
    groups = [REACTIONS, DIMERS, BESIDE_DLPNO]
    rows = []
    for name in *SETTINGS, LNO, DLPNO:
        cells = (methods.cells(results, x, name) if name != DLPNO or x is BESIDE_DLPNO else None for x in groups)
        rows.append([name, *(f"{own[0]} in {own[2]} s" if own else "" for own in cells)])
    titles = "reactions", "dimers", "of the reactions"
    header = "mean error and time", *(f"{len(cases)} {title}" for cases, title in zip(groups, titles, strict=True))
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, results.values(), ' FOLDER')}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES, folder=reactions.FOLDER)
    if not (lno.is_installed() and psi4_peer.is_installed()):
        sys.exit("a peer is missing. benchmarks/README.md says how to install pyscf-forge and Psi4.")
    for case in session.cases:
        for species in reactions.species(case, session.folder):
            session.ensure(species.key, measure, case, species)
    if session.cases == CASES:
        print(table())
