"""Whole runs on water clusters in cc-pVTZ with one water as the fragment, with J_vv as it is or in CP."""

import os
import threading
from contextlib import suppress
from pathlib import Path

from harness import Results, in_fresh_process, mean_field, peak_megabytes, print_table, timed

import tnmpcc

FACTORS = {"df": "df", "cp": {"vv": tnmpcc.CP()}}
CAPS = {"water-12": 4000, "water-16": 6000}
CASES = ["water-12-df", "water-12-cp", "water-16-cp"]


def temporary_megabytes():
    """Of this process's open files that have no name, on Linux. The SCF's own file has one."""
    total = 0
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            total += link.stat().st_size * os.readlink(link).endswith("(deleted)")
    return total / 1e6


def measure(case):
    name, factors = case.rsplit("-", 1)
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


if __name__ == "__main__":
    results = Results(__file__, __doc__, CASES)
    found = {case: results.get(case, in_fresh_process, measure, case) for case in results.cases}
    rows = [
        [case, CAPS[case[:-3]], *(f"{x[key]:.0f}" for key in ("seconds", "peak_mb", "disk_mb")), f"{x['e_corr']:.8f}"]
        for case, x in found.items()
    ]
    print_table(["case", "max_memory", "seconds", "peak / MB", "disk / MB", "E_corr / Eh"], rows)
