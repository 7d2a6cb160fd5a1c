"""water-6/cc-pVTZ with one water as the fragment, on a local Dask cluster of one and of four one-thread workers."""

from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from harness import pages
from harness.molecules import mean_field
from harness.processes import peak_megabytes
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc


def loopback_bytes():
    """All that has gone over the loopback interface, on Linux."""
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def run(workers):
    mf = mean_field("water-6", "cc-pvtz")
    options = {"threads_per_worker": 1, "memory_limit": "8GB", "host": "127.0.0.1", "dashboard_address": None}
    marks = []
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        before = client.run(peak_megabytes)  # so the import is neither timed nor counted
        cc = tnmpcc.MPCC(
            mf, tnmpcc.AVAS(atoms=[0, 1, 2]), client=client, callback=lambda _: marks.append(loopback_bytes())
        )
        seconds, _ = timed(cc.run)
        added = [peak - before[worker] for worker, peak in client.run(peak_megabytes).items()]
        stages = cc.cost_report().to_dict()
    # The first macro-iteration also moves the constants.
    evaluations = np.mean([sum(x.cycle == cycle for x in cc.history.low_level) for cycle in range(2, cc.cycles + 1)])
    return {
        "seconds": seconds,
        "timings": cc.timings,
        "e_corr": cc.e_corr,
        "added_mb": added,
        "bytes_moved": np.diff(marks).mean(),
        "predicted_bytes_moved": evaluations * stages["environment"]["bytes_moved"]
        + stages["downfolding"]["bytes_moved"],
    }


def measure(workers):
    return in_turn({f"{workers} workers": lambda: run(workers)}).popitem()[1]


def table():
    found = stored(__file__)
    rows = [
        [
            workers,
            f"{max(x['added_mb']):.0f}",
            f"{x['bytes_moved'] / 1e6:.0f} ({x['predicted_bytes_moved'] / 1e6:.0f})",
            f"{x['seconds']:.0f}",
        ]
        for workers, x in found.items()
    ]
    header = "workers", "MB that the run adds to each", "MB moved in a macro-iteration (predicted)", "seconds"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values())}"


def summary():
    found = stored(__file__)
    one, four = (max(x["added_mb"]) for x in found.values())
    return (
        f"Water-6/cc-pVTZ adds {one:.0f} MB to a single Dask worker, and {four:.0f} MB to each of four. "
        f"{pages.caption(__file__, found.values())}"
    )


if __name__ == "__main__":
    session = Session(__file__, __doc__, ["1", "4"])
    for workers in session.cases:
        session.ensure(workers, measure, int(workers))
    print(table())
