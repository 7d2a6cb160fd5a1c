"""The errors of tiles against DF-CCSD(T), and how well their own estimate covers those. Nothing here is timed.

The constants of the estimate were chosen on every other case, so the rest is reported apart.
"""

import warnings

import numpy as np
from harness import pages, reactions
from harness.reactions import KCAL
from harness.results import Session, stored

import tnmpcc
from tnmpcc.tiles import errors
from tnmpcc.tiles.settings import ACCURACIES

SETTINGS = "loose", "normal"
SETS = {
    "isomerizations": reactions.ISOMERIZATIONS,
    "dimers": reactions.DIMERS,
    "reactions at one site": list(reactions.LOCAL),
    "aromatic reactions": list(reactions.AROMATIC),
}
EVERY = [case for cases in SETS.values() for case in cases]
HALVES = {"chosen on": EVERY[::2], "held out": EVERY[1::2]}
KEPT = "number", "atoms", "gain", "e_t", "e_t_extrapolated", "cycles", "sizes"


def measure(case, species, accuracy):
    warnings.simplefilter("ignore")
    solver = tnmpcc.Tiled(species.mean_field(), accuracy=accuracy).set_frozen().run()
    assert solver.converged
    tiles = [{name: getattr(tile, name) for name in KEPT} for tile in solver.tile_results]
    molecule = {"case": case, "species": species.key, "sign": species.sign, "accuracy": accuracy}
    return molecule | {"e_corr": solver.e_corr, "e_t": solver.ccsd_t(), "tiles": tiles}


def totals_and_differences(cases, accuracy):
    """Return the absolute errors and their estimates in kcal/mol, for each molecule and then for each case."""
    exact = stored("references")
    runs = [run for run in stored(__file__).values() if run["accuracy"] == accuracy]
    totals = []
    differences = []
    for case in cases:
        difference = 0.0
        all_parts = []
        for run in (run for run in runs if run["case"] == case):
            error = sum(run[part] - exact[run["species"]][part] for part in ("e_corr", "e_t"))
            parts = [errors.part_of(tnmpcc.TileResult(**tile), ACCURACIES[accuracy]) for tile in run["tiles"]]
            totals.append((abs(error), sum(parts)))
            difference += run["sign"] * error
            all_parts += parts
        differences.append((abs(difference), errors.of_difference(all_parts)))
    return KCAL * np.transpose(totals), KCAL * np.transpose(differences)


def table():
    rows = []
    for title, cases in {**SETS, "in all": EVERY}.items():
        found = (totals_and_differences(cases, accuracy)[1][0] for accuracy in SETTINGS)
        rows.append([f"{len(cases)} {title}", *(f"{x:.3f}" for own in found for x in (own.mean(), own.max()))])
    header = "against DF-CCSD(T)", *(x for accuracy in SETTINGS for x in (f"{accuracy}: mean", "largest"))
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, stored(__file__).values(), ' FOLDER')}"


def sites():
    """The tiles of a site are those of the whole molecule, so its errors follow from the same runs."""
    exact = stored("references")
    runs = [run for run in stored(__file__).values() if run["accuracy"] == "normal"]
    rows = []
    for count in 0, 3, 4:
        by_case = dict.fromkeys(reactions.LOCAL, 0.0)
        for run in (run for run in runs if run["case"] in by_case):
            outside = sum(tile["gain"] + tile["e_t"] for tile in run["tiles"][count:])
            error = sum(run[part] - exact[run["species"]][part] for part in ("e_corr", "e_t")) - outside
            by_case[run["case"]] += run["sign"] * KCAL * error
        found = np.abs(list(by_case.values()))
        rows.append([count or "none, which is MP2", f"{found.mean():.3f}", f"{found.max():.3f}"])
    return pages.table(["tiles in the site", "mean error against DF-CCSD(T)", "largest"], rows)


def estimates():
    rows = []
    for half, cases in HALVES.items():
        rows.append([f"cases {half}"])
        for error, estimate in totals_and_differences(cases, "normal"):
            covered = f"{(estimate >= error).sum()} of {len(error)}"
            rows[-1] += [covered, f"{np.median(estimate) / error.mean():.1f}"]
    ratio = "median over mean error"
    return pages.table(["`error` at normal", "covers totals", ratio, "covers differences", ratio], rows)


if __name__ == "__main__":
    session = Session(__file__, __doc__, EVERY, folder=reactions.FOLDER)
    for accuracy in reversed(SETTINGS):
        for case in session.cases:
            for species in reactions.species(case, session.folder):
                session.ensure(f"{species.key}, {accuracy}", measure, case, species, accuracy)
    if session.cases == EVERY:
        print(table(), sites(), estimates(), sep="\n\n")
