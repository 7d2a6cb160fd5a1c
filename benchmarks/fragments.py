"""Water-12/cc-pVDZ with more and more of its waters as fragments. The SCF is not timed."""

from functools import partial

from harness import pages
from harness.molecules import mean_field
from harness.pages import rounded
from harness.processes import in_fresh_process, peak_megabytes
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc

COUNTS = 1, 3, 6, 12


def run(count):
    cc = tnmpcc.MPCC(
        mean_field("water-12", "cc-pvdz", 6000), [tnmpcc.AVAS(range(3 * n, 3 * n + 3)) for n in range(count)]
    )
    seconds, _ = timed(cc.run)
    assert cc.converged
    stages, planned = cc.profile().to_dict(), cc.cost_report().to_dict()["fragment"]
    return {
        "seconds": seconds,
        "e_corr": cc.e_corr,
        "cycles": cc.cycles,
        "peak_mb": peak_megabytes(),
        "fragment_seconds": sum(stages[name]["seconds"] for name in ("fragment", "bath") if name in stages),
        "fragment_flops": planned["flops"],
        "fragment_bytes": planned["peak_bytes"],
    }


def measure():
    return {"sides": in_turn({f"n_F = {count}": partial(in_fresh_process, run, count) for count in COUNTS})}


def table():
    (result,) = stored(__file__).values()
    rows = [
        [
            name.split()[-1],
            *map(rounded, (x["fragment_flops"] / 1e9, x["fragment_bytes"] / 1e6, x["fragment_seconds"])),
            x["cycles"],
            rounded(x["seconds"]),
            rounded(x["seconds"] / result["sides"]["n_F = 1"]["seconds"]),
            rounded(x["peak_mb"]),
        ]
        for name, x in result["sides"].items()
    ]
    header = "fragments", "their stage / GFLOP", "MB", "s in all", "downfoldings", "whole run / s", "ratio", "peak / MB"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, [result])}"


if __name__ == "__main__":
    Session(__file__, __doc__, ["water-12-dz"]).ensure("water-12-dz", measure)
    print(table())
