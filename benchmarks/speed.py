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

from tnmpcc import AVAS, MPCC


class Case(NamedTuple):
    molecule: str
    basis: str
    max_memory: int
    peer: str
    settings: tuple[str, ...] = ("all atoms",)


LOCAL = "three carbons, local, with (T)"
SETTINGS = {
    "all atoms": {"fragment": AVAS()},
    "all orbitals": {"fragment": AVAS(natural=0)},
    "all atoms, `natural=1e-4`": {"fragment": AVAS(natural=1e-4)},
    "one water": {"fragment": AVAS([0, 1, 2])},
    "one methyl group": {"fragment": AVAS([0], bonds=0)},
    LOCAL: {"fragment": AVAS([0, 4, 7], bonds=0, natural=1e-4), "energy": "local", "domain": 1e-6},
}
CASES = {
    "water-6-dz": Case("water-6", "cc-pvdz", 4000, "DF-CCSD", ("all atoms", "all orbitals")),
    "water-6-tz": Case("water-6", "cc-pvtz", 3000, "DF-MP2"),
    "water-20-dz": Case("water-20", "cc-pvdz", 6000, "DF-MP2", ("one water",)),
    "alkane-20-dz": Case("alkane-20", "cc-pvdz", 6000, "DF-MP2", (LOCAL,)),
    "alkane-16-dz": Case("alkane-16", "cc-pvdz", 6000, "DF-MP2", ("one methyl group",)),
    "alkane-6-dz": Case("alkane-6", "cc-pvdz", 4000, "DF-MP2"),
    "water-2-adz": Case("water-2", "aug-cc-pvdz", 4000, "FNO-CCSD", ("all atoms, `natural=1e-4`",)),
}
HEADLINES = list(CASES.values())[:4]
SAME_ENERGY = 2e-5
"""Between peers, whose SCF, fit and stopping rule differ a little."""
LONG_PROBE = 6.0
"""Seconds. The machine is slow for a few after a run's memory is freed, which would flatter our share of gemm."""


def cap(case, setting):
    """With all orbitals the calculation is the peers' own, so it gets their memory."""
    return peers.MEMORY if setting == "all orbitals" else case.max_memory


def run_mpcc(name, setting):
    case = CASES[name]
    mf = mean_field(case.molecule, case.basis, cap(case, setting))
    held, mpcc = lib.current_memory()[0], MPCC(mf, **SETTINGS[setting])
    seconds, _ = timed(lambda: (mpcc.run(), setting == LOCAL and mpcc.ccsd_t()))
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
    sgemm, dgemm = (gemm_rate(dtype, 3000, seconds=LONG_PROBE) for dtype in (np.float32, np.float64))
    single, total = (sum(stage[key] for stage in stages.values()) for key in ("single_precision_flops", "flops"))
    ideal_seconds = single / sgemm + (total - single) / dgemm
    return result | kernels.ours() | {"of_gemm": ideal_seconds / sum(result["stage_seconds"].values())}


def measure(name):
    case = CASES[name]
    ours = {f"MPCC ({x})": partial(in_fresh_process, run_mpcc, name, x) for x in case.settings}
    theirs = peers.sides(case.molecule, case.basis, case.peer)
    sides = in_turn(ours | theirs)
    same = [*theirs, *(x for x in ours if "all orbitals" in x)]
    assert np.ptp([sides[x]["e_corr"] for x in same]) < SAME_ENERGY
    return {"sides": sides}


def _results():
    """For each case and setting: those two, our run, and the runs of the peers, the fastest first."""
    found = stored(__file__)
    for case, sides in ((case, found[name]["sides"]) for name, case in CASES.items() if name in found):
        theirs = sorted((x for x in sides.items() if not x[0].startswith("MPCC")), key=lambda x: x[1]["seconds"])
        yield from ((case, x, sides[f"MPCC ({x})"], theirs) for x in case.settings if f"MPCC ({x})" in sides)


def _against(case, ours, theirs):
    peer, ratio = f"{theirs[0][0].split(' (')[0]}'s {case.peer}", ours["seconds"] / theirs[0][1]["seconds"]
    return (
        f"{rounded(1 / ratio)} times faster than {peer}" if ratio < 1 else f"{rounded(ratio)} times the time of {peer}"
    )


def headlines():
    rows = [
        [
            pages.label(case.molecule, case.basis),
            setting,
            f"{ours['seconds']:.0f} s",
            _against(case, ours, theirs),
            f"{ours['peak_mb'] / 1000:.1f} GB",
        ]
        for case, setting, ours, theirs in _results()
        if case in HEADLINES and setting == case.settings[0]
    ]
    return pages.table(["molecule", "fragment", "time", "against the fastest peer", "peak memory"], rows)


def table():
    times, details = [], []
    for case, setting, ours, theirs in _results():
        name = f"{pages.label(case.molecule, case.basis)}, {setting}"
        listed = "<br>".join(f"{peer} {rounded(side['seconds'])}" for peer, side in theirs)
        ratio = ours["seconds"] / theirs[0][1]["seconds"]
        times.append([name, rounded(ours["seconds"]), case.peer, listed, rounded(ratio)])
        memory = cap(case, setting), f"{ours['peak_mb']:.0f} ({ours['predicted_mb']:.0f})"
        details.append([name, ours["cycles"], *memory, f"{ours['of_gemm']:.0%}"])
    parts = (
        pages.table(["molecule, fragment", "MPCC / s", "peers' method", "peers / s", "MPCC / fastest"], times),
        pages.table(["molecule, fragment", "downfoldings", "cap / MB", "peak (predicted) / MB", "of gemm"], details),
        pages.caption(__file__, stored(__file__).values()),
    )
    return "\n\n".join(parts)


def shares():
    figure, runs = pages.figure(4.4), [(case, ours) for case, x, ours, _ in _results() if x == case.settings[0]]
    axes = figure.add_subplot(xlabel="share of the run's time / %", xlim=(0, 100))
    names = [f"{pages.label(case.molecule, case.basis)}\n{ours['seconds']:.0f} s" for case, ours in runs]
    done, colours = np.zeros(len(runs)), (f"C{n}" for n in range(10) if n != 7)  # grey is for the rest
    around = "planning", "integrals", "natural_orbitals", "domain"
    for part in *around, "environment", "downfolding", "bath", "energy", "triples":
        source = "timings" if part in around else "stage_seconds"
        parts = [100 * x[source].get(part, 0) / x["seconds"] for _, x in runs]
        axes.barh(names, parts, left=done, label=part.replace("_", " "), color=next(colours))
        done += parts
    axes.barh(names, 100 - done, left=done, color="0.8", label="the rest")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


PICTURES = {"speed.png": shares}

if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for name in session.cases:
        session.ensure(name, measure, name)
    print(table())
