"""water-6/cc-pVTZ with one water as the fragment, on a local Dask cluster of one and of two one-thread workers."""

from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from harness import Results, mean_field, print_table, timed

import tnmpcc
from tnmpcc.networks import J_vv


def loopback_bytes():
    """All that has gone over the loopback interface, on Linux."""
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def measure(workers):
    mf = mean_field("water-6", "cc-pvtz")
    options = {"threads_per_worker": 1, "memory_limit": "8GB", "host": "127.0.0.1", "dashboard_address": None}
    marks = []
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.run(lambda: tnmpcc.__version__)  # the import is not timed
        cc = tnmpcc.MPCC(
            mf, tnmpcc.AVAS(atoms=[0, 1, 2]), client=client, callback=lambda _: marks.append(loopback_bytes())
        )
        seconds, _ = timed(cc.run)
        shards = cc._solution.state[0].arrays[J_vv].shards
        homes, sizes = client.who_has(shards), client.nbytes([shard.key for shard in shards], summary=False)
        held = [sum(sizes[x.key] for x in shards if worker in homes[x.key]) for worker in client.nthreads()]
        stages = cc.cost_report().to_dict()
    # The first macro-iteration also moves the constants.
    evaluations = np.mean([sum(x.cycle == cycle for x in cc.history.low_level) for cycle in range(2, cc.cycles + 1)])
    return {
        "seconds": seconds,
        "timings": cc.timings,
        "e_corr": cc.e_corr,
        "share_of_j_vv": [size / sum(sizes.values()) for size in held],
        "bytes_moved": np.diff(marks).mean(),
        "predicted_bytes_moved": evaluations * stages["environment"]["bytes_moved"]
        + stages["downfolding"]["bytes_moved"],
    }


if __name__ == "__main__":
    results = Results(__file__, __doc__, ["1", "2"])
    found = {workers: results.get(workers, measure, int(workers)) for workers in results.cases}
    rows = [
        [
            workers,
            f"{x['seconds']:.0f}",
            f"{found[results.cases[0]]['seconds'] / x['seconds']:.2f}",
            ", ".join(f"{share:.0%}" for share in x["share_of_j_vv"]),
            f"{x['bytes_moved'] / 1e6:.0f} ({x['predicted_bytes_moved'] / 1e6:.0f})",
        ]
        for workers, x in found.items()
    ]
    print_table(["workers", "seconds", "speed-up", "share of J_vv", "MB moved in a macro-iteration (predicted)"], rows)
