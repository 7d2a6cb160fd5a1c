"""A model, from the cost report: water-100/cc-pVTZ with one water as the fragment, on 8 to 64 workers."""

from harness import pages
from harness.results import Session, stored

import tnmpcc
from tnmpcc.reports.figures import scaled

SIZES = {"O": 500, "V": 5300, "X": 14100, "O_F": 4, "V_F": 2}
STAGES = "environment", "downfolding", "energy"


def model(workers):
    stages = tnmpcc.cost_report(SIZES, workers=workers).to_dict()
    return {name: {key: stages[name][key] for key in ("flops", "worker_bytes", "bytes_moved")} for name in STAGES}


def table():
    found, rows = stored(__file__), []
    for workers in sorted(found, key=int):
        stages = [found[workers][name] for name in STAGES]
        cells = [(x["flops"] / int(workers), x["worker_bytes"], x["bytes_moved"]) for x in stages]
        rows.append([workers, *(f"{scaled(a, 'FLOP')}<br>{scaled(b, 'B')}<br>{scaled(c, 'B')}" for a, b, c in cells)])
    commits = [{"commit": x["commit"]} for x in found.values()]
    return f"{pages.table(['nodes', *STAGES], rows)}\n\n{pages.caption(__file__, commits)}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, ["8", "16", "32", "64"])
    for workers in session.cases:
        session.ensure(workers, model, int(workers))
    print(table())
