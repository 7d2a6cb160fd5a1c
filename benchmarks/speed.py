"""Whole calculations at default settings, in turn with their peers. The SCF is not timed."""

from functools import partial
from typing import NamedTuple

import numpy as np
from harness import kernels, pages, peers
from harness.molecules import mean_field
from harness.pages import rounded
from harness.processes import in_fresh_process, peak_megabytes
from harness.results import Session, stored
from harness.timing import gemm_rate, in_turn, timed
from pyscf import lib

import tnmpcc


class Case(NamedTuple):
    molecule: str
    basis: str
    max_memory: int
    peer: str
    fragment: str = "all atoms"


FRAGMENTS = {"all atoms": None, "one water": [0, 1, 2]}
CASES = {
    "water-6-dz": Case("water-6", "cc-pvdz", 4000, "DF-CCSD"),
    "water-6-tz": Case("water-6", "cc-pvtz", 3000, "DF-MP2"),
    "water-20-dz": Case("water-20", "cc-pvdz", 6000, "DF-MP2", "one water"),
    "alkane-6-dz": Case("alkane-6", "cc-pvdz", 4000, "DF-MP2"),
}
SAME_ENERGY = 2e-5
"""Between peers, whose SCF, fit and stopping rule differ a little."""


def run_mpcc(name):
    case = CASES[name]
    mf = mean_field(case.molecule, case.basis, case.max_memory)
    held = lib.current_memory()[0]
    seconds, mpcc = timed(lambda: tnmpcc.MPCC(mf, tnmpcc.AVAS(FRAGMENTS[case.fragment])).run())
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
    }
    mpcc.reset()
    sgemm, ours = gemm_rate(np.float32, 3000), kernels.ours()
    single, total = (sum(stage[key] for stage in stages.values()) for key in ("single_precision_flops", "flops"))
    ideal_seconds = single / sgemm + (total - single) / ours["gemm"]
    return result | ours | {"of_gemm": ideal_seconds / sum(result["stage_seconds"].values())}


def measure(name):
    case = CASES[name]
    theirs = peers.sides(case.molecule, case.basis, case.peer)
    sides = in_turn({"MPCC": partial(in_fresh_process, run_mpcc, name), **theirs})
    assert np.ptp([sides[peer]["e_corr"] for peer in theirs]) < SAME_ENERGY
    return {"sides": sides}


def _results():
    """For each case: its settings, our run, and the runs of the peers, the fastest first."""
    found = stored(__file__)
    for name, case in ((name, case) for name, case in CASES.items() if name in found):
        sides = dict(found[name]["sides"])
        yield case, sides.pop("MPCC"), sorted(sides.items(), key=lambda side: side[1]["seconds"])


def _against(case, ours, theirs):
    peer, ratio = f"{theirs[0][0].split(' (')[0]}'s {case.peer}", ours["seconds"] / theirs[0][1]["seconds"]
    return (
        f"{rounded(1 / ratio)} times faster than {peer}" if ratio < 1 else f"{rounded(ratio)} times the time of {peer}"
    )


def headlines():
    rows = [
        [
            pages.label(case.molecule, case.basis),
            case.fragment,
            f"{ours['seconds']:.0f} s",
            _against(case, ours, theirs),
            f"{ours['peak_mb'] / 1000:.1f} GB",
        ]
        for case, ours, theirs in _results()
    ]
    return pages.table(["molecule", "fragment", "time", "against the fastest peer", "peak memory"], rows[:3])


def table():
    times, details = [], []
    for case, ours, theirs in _results():
        name = f"{pages.label(case.molecule, case.basis)}, {case.fragment}"
        listed = "<br>".join(f"{peer} {rounded(side['seconds'])}" for peer, side in theirs)
        ratio = ours["seconds"] / theirs[0][1]["seconds"]
        times.append([name, rounded(ours["seconds"]), case.peer, listed, rounded(ratio)])
        memory = case.max_memory, f"{ours['peak_mb']:.0f} ({ours['predicted_mb']:.0f})"
        details.append([name, ours["cycles"], *memory, f"{ours['of_gemm']:.0%}"])
    parts = (
        pages.table(["molecule, fragment", "MPCC / s", "peers' method", "peers / s", "MPCC / fastest"], times),
        pages.table(["molecule, fragment", "downfoldings", "cap / MB", "peak (predicted) / MB", "of gemm"], details),
        pages.caption(__file__, stored(__file__).values()),
    )
    return "\n\n".join(parts)


def shares():
    figure, runs = pages.figure(2.9), [(case, ours) for case, ours, _ in _results()]
    axes = figure.add_subplot(xlabel="share of the run's time / %", xlim=(0, 100))
    names = [f"{pages.label(case.molecule, case.basis)}\n{ours['seconds']:.0f} s" for case, ours in runs]
    done = np.zeros(len(runs))
    for part in "planning", "integrals", "environment", "downfolding", "bath", "energy":
        parts = [100 * (x["timings"] | x["stage_seconds"]).get(part, 0) / x["seconds"] for _, x in runs]
        axes.barh(names, parts, left=done, label=part)
        done += parts
    axes.barh(names, 100 - done, left=done, color="0.8", label="the rest")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


PICTURES = {"speed.png": shares}

if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for name in session.cases:
        session.ensure(name, measure, name)
    print(table())
