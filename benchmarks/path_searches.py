"""Plans and planning times with our own search for paths, and with opt_einsum's alone."""

import time

from harness import pages
from harness.results import Session, stored

import tnmpcc

WATER_20 = {"O": 100, "V": 380, "X": 1680, "O_F": 4, "V_F": 2}
SEARCHES = {"default": None, 'paths="dp"': "dp", 'paths="greedy"': "greedy"}


def measure(search):
    started = time.process_time()
    plans = tnmpcc.cost_report(WATER_20, paths=SEARCHES[search]).plans
    return {"seconds": time.process_time() - started, "prices": {name: plan.price for name, plan in plans.items()}}


def table():
    found = stored(__file__)
    rows = [
        [f"`{name}`" if "=" in name else name, f"{found[name]['seconds']:.1f}"]
        + [f"{found[name]['prices'][stage] / 1e9:.0f}" for stage in ("environment", "downfolding")]
        for name in SEARCHES
    ]
    header = "search", "planning / CPU s", "modelled GFLOP of the environment", "of the downfolding"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, SEARCHES)
    for search in session.cases:
        session.ensure(search, measure, search)
    print(table())
