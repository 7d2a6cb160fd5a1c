"""A model, from the cost report: water-100/cc-pVTZ with one water as the fragment, on 8 to 64 workers."""

from harness import Results, print_table

import tnmpcc
from tnmpcc.reports.figures import scaled

SIZES = {"O": 500, "V": 5300, "X": 14100, "O_F": 4, "V_F": 2}
STAGES = "environment", "downfolding", "energy"


def model(workers):
    stages = tnmpcc.cost_report(SIZES, workers=workers).to_dict()
    return {name: {key: stages[name][key] for key in ("flops", "worker_bytes", "bytes_moved")} for name in STAGES}


if __name__ == "__main__":
    results = Results(__file__, __doc__, ["8", "16", "32", "64"])
    rows = []
    for workers in map(int, results.cases):
        found = results.get(workers, model, workers)
        cells = [(found[x]["flops"] / workers, found[x]["worker_bytes"], found[x]["bytes_moved"]) for x in STAGES]
        rows.append([workers, *(f"{scaled(a, 'FLOP')}, {scaled(b, 'B')}, {scaled(c, 'B')}" for a, b, c in cells)])
    print_table(["nodes", *(STAGES)], rows)
