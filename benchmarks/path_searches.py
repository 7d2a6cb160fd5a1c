"""Plans and planning times with our own search for paths, and with opt_einsum's alone."""

import time

from harness import Results, print_table

import tnmpcc
from tnmpcc.optimizer.ordering import paths

WATER_20 = {"O": 100, "V": 380, "X": 1680, "O_F": 4, "V_F": 2}
SEARCHES = {
    "default": (paths.FEW_OPERANDS, None),
    "opt_einsum with our price, up to 11 operands": (paths.MOST_OPERANDS, None),
    'paths="dp"': (paths.FEW_OPERANDS, "dp"),
    'paths="greedy"': (paths.FEW_OPERANDS, "greedy"),
}


def measure(search):
    paths.FEW_OPERANDS, optimizer = SEARCHES[search]
    started = time.process_time()
    plans = tnmpcc.cost_report(WATER_20, paths=optimizer).plans
    return {"seconds": time.process_time() - started, "prices": {name: plan.price for name, plan in plans.items()}}


if __name__ == "__main__":
    results = Results(__file__, __doc__, SEARCHES)
    found, stages = (
        {search: results.get(search, measure, search) for search in results.cases},
        ["environment", "downfolding"],
    )
    rows = [
        [name, f"{x['seconds']:.1f}", *(f"{x['prices'][y] / 1e9:.0f}" for y in stages)] for name, x in found.items()
    ]
    print_table(["search", "planning / s", *(f"price of the {stage} / GFLOP" for stage in stages)], rows)
