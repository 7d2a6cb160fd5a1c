"""Errors and times on six isomerizations in cc-pVTZ: MP2, FNO-CCSD, one fragment on all atoms, and tiles."""

from functools import partial

from harness import methods, pages, peers, reactions
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn

import tnmpcc

ROWS = {
    "DF-MP2": "DF-MP2",
    "MPCC, valence": "`MPCC(mf, AVAS())`",
    "FNO-CCSD, 1e-4": "FNO-CCSD at 1e-4",
    "MPCC, 1e-4": "`MPCC(mf)`",
    "FNO-CCSD(T), 1e-4": "FNO-CCSD(T) at 1e-4",
    "MPCC(T), 1e-4, (T) at 4e-5": "`MPCC(mf)` with (T)",
    "tiles, loose": "`Tiled(mf)`, loose",
    "tiles, normal": "`Tiled(mf)`",
}
"""Each method has its name in the results, and its label in the table."""


def one_fragment(mf):
    yield from zip(("MPCC, 1e-4", "MPCC(T), 1e-4, (T) at 4e-5"), methods.mpcc(mf, None, [4e-5]), strict=True)
    yield "MPCC, valence", next(methods.mpcc(mf, tnmpcc.AVAS()))


def loose_tiles(mf):
    yield "tiles, loose", methods.tiles(mf, "loose")


def normal_tiles(mf):
    yield "tiles, normal", methods.tiles(mf, "normal")


def theirs(mf):
    yield "DF-MP2", methods.pyscf_mp2(mf)
    yield from zip(("FNO-CCSD, 1e-4", "FNO-CCSD(T), 1e-4"), methods.pyscf_ccsd(mf, 1e-4), strict=True)


def measure(case, species):
    ours = {"MPCC": one_fragment, "MPCC (loose tiles)": loose_tiles, "MPCC (tiles)": normal_tiles}
    sides = {name: partial(in_fresh_process, methods.run_side, side, species, True) for name, side in ours.items()}
    sides["PySCF"] = partial(peers.in_pyscfs_process, methods.run_side, theirs, species, False)
    return {"case": case, "species": species.key, "sign": species.sign, "sides": in_turn(sides, methods.SHORT)}


def table():
    results = stored(__file__)
    rows = [[label, *methods.cells(results, reactions.ISOMERIZATIONS, name)] for name, label in ROWS.items()]
    header = "6 isomerizations, cc-pVTZ", "mean error", "largest", "seconds"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, results.values(), ' FOLDER')}"


def errors_and_times():
    labels = {name: label.replace("`", "") for name, label in ROWS.items()}
    return methods.picture(stored(__file__), reactions.ISOMERIZATIONS, labels, ["FNO-CCSD, 1e-4", "MPCC, 1e-4"])


PICTURES = {"accuracy.png": errors_and_times}

if __name__ == "__main__":
    session = Session(__file__, __doc__, reactions.ISOMERIZATIONS, reactions.FOLDER)
    for case in session.cases:
        for species in reactions.species(case, session.folder):
            session.ensure(species.key, measure, case, species)
    if session.cases == reactions.ISOMERIZATIONS:
        print(table())
