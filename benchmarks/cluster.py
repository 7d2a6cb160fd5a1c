"""water-6/cc-pVTZ with one water as the fragment, on a local Dask cluster of one and of four one-thread workers."""

from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from harness import Results, mean_field, peak_megabytes, print_table, timed

import tnmpcc


def loopback_bytes():
    """All that has gone over the loopback interface, on Linux."""
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def measure(workers):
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


if __name__ == "__main__":
    results = Results(__file__, __doc__, ["1", "4"])
    found = {workers: results.get(workers, measure, int(workers)) for workers in results.cases}
    rows = [
        [
            workers,
            f"{x['seconds']:.0f}",
            f"{found[results.cases[0]]['seconds'] / x['seconds']:.2f}",
            f"{max(x['added_mb']):.0f} ({max(x['added_mb']) / max(found[results.cases[0]]['added_mb']):.0%})",
            f"{x['bytes_moved'] / 1e6:.0f} ({x['predicted_bytes_moved'] / 1e6:.0f})",
        ]
        for workers, x in found.items()
    ]
    print_table(
        ["workers", "seconds", "speed-up", "MB added to a worker", "MB moved in a macro-iteration (predicted)"], rows
    )
