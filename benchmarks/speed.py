"""Whole calculations at default settings, in turn with their peers. The SCF is not timed."""

import sys
from functools import partial
from typing import NamedTuple

import numpy as np
from harness import kernels, pages, peers, psi4_peer
from harness.molecules import geometry, mean_field
from harness.pages import rounded
from harness.processes import in_fresh_process, peak_megabytes
from harness.results import Session, stored
from harness.timing import gemm_rate, in_turn, timed
from pyscf import lib

from tnmpcc import AVAS, MPCC, read_xyz


class Case(NamedTuple):
    molecule: str
    basis: str
    max_memory: int
    peer: str
    settings: tuple[str, ...] = ("valence",)


SETTINGS = {
    "valence": {"fragment": AVAS()},
    "all orbitals": {"fragment": AVAS(natural=0)},
    "one methyl group": {"fragment": AVAS([0], bonds=0)},
}
CASES = {
    "water-6-dz": Case("water-6", "cc-pvdz", 4000, "DF-CCSD", ("valence", "all orbitals")),
    "water-6-tz": Case("water-6", "cc-pvtz", 3000, "DF-MP2"),
    "alkane-16-dz": Case("alkane-16", "cc-pvdz", 6000, "DF-MP2", ("one methyl group",)),
}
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
    seconds, _ = timed(mpcc.run)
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


def their_sides(case):
    """Return every peer that has the case's method, as `in_turn` takes them."""
    sides = {"PySCF": partial(peers.in_pyscfs_process, peers.run_pyscf, case.molecule, case.basis, case.peer)}
    if case.peer != "DF-CCSD":
        return sides
    if not psi4_peer.is_installed():
        print("Psi4 is not installed, and is skipped. benchmarks/README.md says how to get it.", file=sys.stderr)
        return sides
    atoms = read_xyz(geometry(case.molecule))
    return sides | {f"Psi4 ({x})": partial(psi4_peer.run, x, atoms, case.basis) for x in ("fnocc", "occ")}


def measure(name):
    case = CASES[name]
    ours = {f"MPCC ({x})": partial(in_fresh_process, run_mpcc, name, x) for x in case.settings}
    theirs = their_sides(case)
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


def table():
    rows = []
    for case, setting, ours, theirs in _results():
        name = f"{pages.label(case.molecule, case.basis)}, {setting}"
        program, fastest = theirs[0]
        ratio = ours["seconds"] / fastest["seconds"]
        peer = f"{program.split()[0]}'s {case.peer}"
        rows.append([name, rounded(ours["seconds"]), f"{ours['peak_mb'] / 1000:.1f}", f"{rounded(ratio)} of {peer}"])
    header = "molecule, fragment", "seconds", "GB", "time over the fastest peer's"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, stored(__file__).values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for name in session.cases:
        session.ensure(name, measure, name)
    print(table())
