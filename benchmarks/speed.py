"""Whole calculations at default settings, beside a PySCF peer in the same run. The SCF is not timed."""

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
    peer: str


CASES = {
    "water-6-dz": Case("water-6", "cc-pvdz", 4000, {}, "DF-CCSD"),
    "water-6-tz": Case("water-6", "cc-pvtz", 3000, {}, "DF-MP2"),
    "water-20-dz": Case("water-20", "cc-pvdz", 6000, {"fragment": ONE_WATER}, "DF-MP2"),
    "alkane-6-dz": Case("alkane-6", "cc-pvdz", 4000, {}, "DF-MP2"),
}


def gemm_rate(dtype, size=3000):
    a, b, out = np.ones((3, size, size), dtype)
    return 2 * size**3 / np.median([timed(np.matmul, a, b, out=out)[0] for _ in range(3)])


def run_mpcc(name):
    case = CASES[name]
    mf = mean_field(case.geometry, case.basis, case.max_memory)
    before = gemm_rate(np.float32), gemm_rate(np.float64)
    held = lib.current_memory()[0]
    seconds, mpcc = timed(lambda: tnmpcc.MPCC(mf, **case.options).run())
    assert mpcc.converged
    stages = mpcc.profile().to_dict()
    result = {
        "seconds": seconds,
        "e_corr": mpcc.e_corr,
        "cycles": mpcc.cycles,
        "timings": mpcc.timings,
        "stage_seconds": {name: stage["seconds"] for name, stage in stages.items()},
        "peak_mb": peak_megabytes(),
        "predicted_mb": held + mpcc.predicted_memory,
        "profile": mpcc.profile().render("text", width=110).splitlines(),
    }
    mpcc.reset()
    sgemm, dgemm = np.maximum(before, (gemm_rate(np.float32), gemm_rate(np.float64)))  # one may have met a slow spell
    single, total = (sum(stage[key] for stage in stages.values()) for key in ("single_precision_flops", "flops"))
    ideal_seconds = single / sgemm + (total - single) / dgemm
    return result | {"of_gemm": ideal_seconds / sum(result["stage_seconds"].values()), "gemm_rates": [sgemm, dgemm]}


def run_peer(name):
    case = CASES[name]
    return timed(correlation_energy, mean_field(case.geometry, case.basis, case.max_memory), case.peer)


def measure(name):
    """The peer runs before and after, and its faster time counts. Each has a process of its own."""
    before, result, after = (in_fresh_process(work, name) for work in (run_peer, run_mpcc, run_peer))
    return result | {"peer_seconds": min(before[0], after[0]), "peer_e_corr": before[1]}


def row(name, result):
    peer = CASES[name].peer
    return [
        name,
        f"{result['seconds']:.1f}",
        f"{peer} {result['peer_seconds']:.1f}",
        f"{result['seconds'] / result['peer_seconds']:.3g}",
        result["cycles"],
        f"{result['stage_seconds']['energy']:.1f}",
        f"{result['peak_mb']:.0f} ({result['predicted_mb']:.0f})",
        f"{result['of_gemm']:.0%}",
    ]


def plot(found):
    from matplotlib.figure import Figure  # not at the top, where it would count towards the peak memory

    figure = Figure(figsize=(8, 2.6), layout="constrained")
    axes = figure.add_subplot(xlabel="share of the run's time / %", xlim=(0, 100))
    names = [f"{name}, {result['seconds']:.0f} s" for name, result in found.items()]
    done = np.zeros(len(found))
    for part in "planning", "integrals", "environment", "downfolding", "bath", "energy":
        shares = [100 * (x["timings"] | x["stage_seconds"]).get(part, 0) / x["seconds"] for x in found.values()]
        axes.barh(names, shares, left=done, label=part)
        done += shares
    axes.barh(names, 100 - done, left=done, color="0.8", label="the rest")
    axes.invert_yaxis()
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(PLOTS / "speed.png", dpi=110)


if __name__ == "__main__":
    results = Results(__file__, __doc__, CASES)
    found = {name: results.get(name, measure, name) for name in results.cases}
    rows = [row(name, result) for name, result in found.items()]
    if found.keys() == CASES.keys():
        plot(found)
    header = "case", "MPCC / s", "peer / s", "ratio", "downfoldings", "energy / s", "peak (predicted) / MB", "of gemm"
    print_table(header, rows)
