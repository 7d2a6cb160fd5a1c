"""Whole calculations at default settings, beside a PySCF peer in the same process. The SCF is not timed."""

from typing import NamedTuple

import numpy as np
from harness import PLOTS, Results, correlation_energy, in_fresh_process, mean_field, peak_megabytes, print_table, timed
from pyscf import lib

import tnmpcc

ONE_WATER = tnmpcc.AVAS(atoms=[0, 1, 2])


class Case(NamedTuple):
    geometry: str
    basis: str
    max_memory: int
    options: dict
    peer: str | None


CASES = {
    "water-6-dz": Case("water-6", "cc-pvdz", 4000, {}, "DF-CCSD"),
    "water-6-tz": Case("water-6", "cc-pvtz", 3000, {}, "DF-MP2"),
    "water-20-dz": Case("water-20", "cc-pvdz", 6000, {"fragment": ONE_WATER}, "DF-MP2"),
    "water-12-tz": Case("water-12", "cc-pvtz", 4000, {"fragment": ONE_WATER, "factors": {"vv": tnmpcc.CP()}}, None),
}


def dgemm_rate(size=3000):
    a, b, out = np.ones((3, size, size))
    return 2e-9 * size**3 / np.median([timed(np.matmul, a, b, out=out)[0] for _ in range(5)])


def measure(name):
    case = CASES[name]
    mf = mean_field(case.geometry, case.basis, case.max_memory)
    dgemm_before = dgemm_rate()
    held = lib.current_memory()[0]
    seconds, mpcc = timed(lambda: tnmpcc.MPCC(mf, **case.options).run())
    assert mpcc.converged
    stages = mpcc.profile().to_dict().values()
    # Single precision has twice dgemm's peak, so in the stricter of the two rates its flops count half.
    flops = sum(stage["flops"] - stage["single_precision_flops"] / 2 for stage in stages)
    result = {
        "seconds": seconds,
        "e_corr": mpcc.e_corr,
        "cycles": mpcc.cycles,
        "timings": mpcc.timings,
        "stage_seconds": {name: stage["seconds"] for name, stage in mpcc.profile().to_dict().items()},
        "fits": mpcc.fits,
        "peak_mb": peak_megabytes(),
        "predicted_mb": held + mpcc.predicted_memory,
        "raw_gflops": sum(stage["flops"] for stage in stages) / sum(stage["seconds"] for stage in stages) / 1e9,
        "executor_gflops": flops / sum(stage["seconds"] for stage in stages) / 1e9,
        "profile": mpcc.profile().render("text", width=110).splitlines(),
    }
    mpcc.reset()
    result["dgemm_gflops"] = max(dgemm_before, dgemm_rate())  # one of them may have met a slow spell
    if case.peer:
        result["peer_seconds"], result["peer_e_corr"] = timed(correlation_energy, mf, case.peer)
    return result


def row(name, result):
    peer = CASES[name].peer
    return [
        name,
        f"{result['seconds']:.1f}",
        f"{peer} {result['peer_seconds']:.1f}" if peer else "-",
        f"{result['seconds'] / result['peer_seconds']:.3g}" if peer else "-",
        f"{result['peak_mb']:.0f} ({result['predicted_mb']:.0f})",
        f"{result['raw_gflops']:.0f}",
        ", ".join(f"{result[rate] / result['dgemm_gflops']:.0%}" for rate in ("raw_gflops", "executor_gflops")),
        f"{result['timings']['planning']:.1f}",
    ]


def plot(found):
    from matplotlib.figure import Figure  # not at the top, where it would count towards the peak memory

    figure = Figure(figsize=(8, 2.6), layout="constrained")
    axes = figure.add_subplot(xlabel="share of the run's time / %", xlim=(0, 100))
    names = [f"{name}, {result['seconds']:.0f} s" for name, result in found.items()]
    done = np.zeros(len(found))
    for part in "planning", "integrals", "fits", "environment", "downfolding", "energy":
        shares = [100 * (x["timings"] | x["stage_seconds"])[part] / x["seconds"] for x in found.values()]
        axes.barh(names, shares, left=done, label=part)
        done += shares
    axes.barh(names, 100 - done, left=done, color="0.8", label="the rest")
    axes.invert_yaxis()
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(PLOTS / "speed.png", dpi=110)


if __name__ == "__main__":
    results = Results(__file__, __doc__, CASES)
    found = {name: results.get(name, in_fresh_process, measure, name) for name in results.cases}
    rows = [row(name, result) for name, result in found.items()]
    if found.keys() == CASES.keys():
        plot(found)
    header = "case", "MPCC / s", "peer / s", "ratio", "peak (predicted) / MB", "GFLOP/s", "of dgemm", "planning / s"
    print_table(header, rows)
