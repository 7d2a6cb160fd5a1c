"""The time that planning takes: for a whole run with ample memory, and for a downfolding close to its least."""

from functools import partial

from harness import pages
from harness.pages import rounded
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc
from tnmpcc.analysis.estimates import model_of
from tnmpcc.stages.plans.stage import plan_stage

CASES = {
    "water-6": {"O": 30, "V": 114, "X": 504, "O_F": 24, "V_F": 12},
    "water-12": {"O": 60, "V": 228, "X": 1008, "O_F": 4, "V_F": 2},
    "a tile": {"O": 26, "V": 135, "X": 595, "O_F": 20, "V_F": 85},
}
MARGIN = 1.1
"""The tight cap is so many times what the plan without any memory needs."""


def plan_run(sizes):
    return {"seconds": timed(tnmpcc.cost_report, sizes)[0]}


def plan_downfolding(sizes, max_bytes):
    seconds, planned = timed(plan_stage, model_of(sizes, "df"), "downfolding", max_bytes)
    return {"seconds": seconds, "bytes": planned.working_bytes}


def measure(sizes):
    cap = MARGIN * plan_downfolding(sizes, 0)["bytes"]
    sides = {"ample": (plan_run, sizes), "tight": (plan_downfolding, sizes, cap)}
    return {"sides": in_turn({name: partial(in_fresh_process, *call) for name, call in sides.items()}, short=6)}


def summary():
    found = stored(__file__).values()
    ample, tight = (sorted(x["sides"][name]["seconds"] for x in found) for name in ("ample", "tight"))
    return (
        f"Planning a run takes {rounded(ample[0])} to {rounded(ample[-1])} s. Close to the least memory, one stage "
        f"takes {rounded(tight[0])} to {rounded(tight[-1])} s. {pages.caption(__file__, found)}"
    )


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for name in session.cases:
        session.ensure(name, measure, CASES[name])
    print(summary())
