"""Whole runs on water clusters in cc-pVTZ with one water as the fragment, with J_vv as it is or in CP."""

import os
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path

from harness import pages
from harness.molecules import mean_field
from harness.processes import in_fresh_process, peak_megabytes
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc

FACTORS = {"DF": "df", "CP": {"vv": tnmpcc.CP()}}
CAPS = {"water-8": 1500}


def temporary_megabytes():
    """Of this process's open files that have no name, on Linux. The SCF's own file has one."""
    total = 0
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            total += link.stat().st_size * os.readlink(link).endswith("(deleted)")
    return total / 1e6


def run(name, factors):
    cc = tnmpcc.MPCC(mean_field(name, "cc-pvtz", CAPS[name]), tnmpcc.AVAS(atoms=[0, 1, 2]), factors=FACTORS[factors])
    on_disk, done = [0.0], threading.Event()

    def watch():
        while not done.wait(0.5):
            on_disk.append(temporary_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    seconds, _ = timed(cc.run)
    done.set()
    assert cc.converged
    stages = {name: stage["seconds"] for name, stage in cc.profile().to_dict().items()}
    figures = {"seconds": seconds, "peak_mb": peak_megabytes(), "disk_mb": max(on_disk), "stage_seconds": stages}
    return figures | {name: getattr(cc, name) for name in ("e_corr", "cycles", "fits", "timings")}


def measure(name):
    return {"sides": in_turn({factors: partial(in_fresh_process, run, name, factors) for factors in FACTORS})}


def table():
    found = stored(__file__)
    rows = [
        [
            f"{name}, {factors.replace('CP', 'vv in CP')}",
            *(f"{x[key]:.0f}" for key in ("seconds", "peak_mb", "disk_mb")),
            f"{x['e_corr']:.8f}",
        ]
        for name in CAPS
        if name in found
        for factors, x in found[name]["sides"].items()
    ]
    header = "cc-pVTZ, one water as the fragment", "seconds", "peak / MB", "disk / MB", "E_corr / Eh"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, CAPS)
    for name in session.cases:
        session.ensure(name, measure, name)
    print(table())
