"""Nonadecanal becomes its enol: the reaction energy and the time as the site grows, beside DF-MP2's time."""

import tempfile
from pathlib import Path

from harness import methods, pages, reactions
from harness.pages import rounded
from harness.results import Session, stored
from harness.timing import timed

import tnmpcc

SITE, BONDS = [0, 1, 2], [0, 1, 2]
CASE = "large-keto-enol"


def ours(mf):
    """Each site goes on from the checkpoint of the one before."""
    with tempfile.TemporaryDirectory() as folder:
        solver = tnmpcc.Tiled(mf, site=SITE, chkfile=Path(folder, "tiles.h5")).set_frozen()
        for bonds in BONDS:
            seconds, _ = timed(solver.run, bonds=bonds)
            assert solver.converged
            yield f"MPCC, {bonds}", {"seconds": 0.0, "e_corr": solver.e_corr}
            yield f"MPCC(T), {bonds}", {"seconds": seconds, "e_corr": solver.e_corr, "e_t": solver.ccsd_t()}


def theirs(mf):
    yield "DF-MP2", methods.pyscf_mp2(mf) | {"e_hf": float(mf.e_tot)}


def table():
    molecules = [(x["sign"], methods.runs_of(x)) for x in stored(__file__).values()]

    def energy(name):
        totals = (sign * (x["DF-MP2"]["e_hf"] + x[name]["e_corr"] + x[name].get("e_t", 0)) for sign, x in molecules)
        return f"{reactions.KCAL * sum(totals):.2f}"

    def times(name):
        own, mp2 = (sum(runs[x]["seconds"] for _, runs in molecules) for x in (name, "DF-MP2"))
        return rounded(own), rounded(own / mp2)

    rows = [["DF-MP2", energy("DF-MP2"), "", *times("DF-MP2")]]
    rows += [[f"`bonds={n}`", energy(f"MPCC, {n}"), energy(f"MPCC(T), {n}"), *times(f"MPCC(T), {n}")] for n in BONDS]
    header = "", "kcal/mol", "with (T)", "seconds for both molecules", "times DF-MP2's"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, stored(__file__).values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, [CASE])
    for species in reactions.from_files(["nonadecanal"], ["nonadecenol"]):
        session.ensure(species.key, methods.measure, CASE, species, ours, theirs)
    print(table())
