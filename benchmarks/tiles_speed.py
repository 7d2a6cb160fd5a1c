"""The time of tiles in cc-pVDZ, at the normal setting and with (T), as the molecule grows.

Two molecules also run on the last release, one as a single tile, and one on Dask's workers.
"""

import contextlib
from functools import partial

from distributed import Client, LocalCluster
from harness import kernels, methods, pages, peers, release
from harness.molecules import mean_field
from harness.pages import rounded
from harness.processes import in_fresh_process, peak_megabytes
from harness.results import CACHE, Session, commit, stored
from harness.timing import in_turn, timed

import tnmpcc

BESIDE_THE_RELEASE = "decanal", "quinolinol"
DRUG = "losartan"
AS_ONE_TILE = {"quinolinol-as-one-tile": "quinolinol"}
MOLECULES = *BESIDE_THE_RELEASE, *AS_ONE_TILE, "alkane-8", "alkane-20", DRUG
ON_WORKERS = "pentanenitrile"


def mean_field_of(case):
    return mean_field(AS_ONE_TILE.get(case, case), "cc-pvdz", peers.MEMORY)


def run_tiles(case, worker_count=0, chkfile=None):
    mf = mean_field_of(case)
    groups = [range(mf.mol.natm)] if case in AS_ONE_TILE else None
    options = {"threads_per_worker": 1, "memory_limit": "6GB", "host": "127.0.0.1", "dashboard_address": None}
    with contextlib.ExitStack() as stack:
        client = None
        if worker_count:
            cluster = stack.enter_context(LocalCluster(n_workers=worker_count, **options))
            client = stack.enter_context(Client(cluster))
            client.run(lambda: tnmpcc.__version__)  # so that the import is not timed
        seconds, solver = timed(tnmpcc.Tiled(mf, groups, client=client, chkfile=chkfile).set_frozen().run)
    assert solver.converged
    found = {"e_corr": solver.e_corr, "e_t": solver.ccsd_t(), "timings": solver.timings, "peak_mb": peak_megabytes()}
    tiles = [x.sizes | {"seconds": round(x.seconds, 1), "cycles": x.cycles} for x in solver.tile_results]
    return {"seconds": seconds, **found, "tiles": tiles, **kernels.ours()}


def run_mp2(case):
    return methods.pyscf_mp2(mean_field_of(case))


def measure(case):
    if case == "workers":
        return {"sides": in_turn({f"MPCC ({n})": partial(in_fresh_process, run_tiles, ON_WORKERS, n) for n in (1, 2)})}
    if case == DRUG:  # It is too long to repeat, or to begin again after an interruption.
        return {"sides": {"MPCC (tiles)": in_fresh_process(run_tiles, case, 0, CACHE / f"{case}-{commit()}.h5")}}
    sides = {
        "MPCC (tiles)": partial(in_fresh_process, run_tiles, case),
        "PySCF": partial(peers.in_pyscfs_process, run_mp2, case),
    }
    if case in BESIDE_THE_RELEASE:
        sides["release"] = partial(release.tiles, case)
    return {"sides": in_turn(sides, methods.SHORT)}


def row(case, sides):
    """Return the cells of one molecule. A peer that has not run on it leaves its cell empty."""
    ours = sides["MPCC (tiles)"]
    of_mp2 = rounded(ours["timings"]["mp2"] / sides["PySCF"]["seconds"]) if "PySCF" in sides else ""
    gain = rounded(sides["release"]["seconds"] / ours["seconds"]) if "release" in sides else ""
    name = f"{AS_ONE_TILE[case]} as one tile" if case in AS_ONE_TILE else case
    return [name, len(ours["tiles"]), rounded(ours["seconds"]), f"{ours['peak_mb'] / 1000:.1f}", of_mp2, gain]


def table():
    found = stored(__file__)
    rows = [row(case, found[case]["sides"]) for case in MOLECULES if case in found]
    header = "cc-pVDZ", "tiles", "seconds", "GB", "MP2 and densities over DF-MP2", "times as fast as the last release"
    one, two = (side["seconds"] for side in found["workers"]["sides"].values())
    text = f"Two Dask workers are {one / two:.1f} times as fast as one. {pages.caption(__file__, found.values())}"
    return f"{pages.table(header, rows)}\n\n{text}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, every := ["workers", *MOLECULES])
    for case in session.cases:
        session.ensure(case, measure, case)
    if session.cases == every:
        print(table())
