"""How the time of tiles grows along the alkanes in cc-pVDZ, beside one fragment on all atoms.

Two more cases have two workers beside one, and a drug of thirty heavy atoms.
"""

import contextlib
from functools import partial

import numpy as np
from distributed import Client, LocalCluster
from harness import kernels, methods, pages, peers
from harness.molecules import mean_field
from harness.pages import rounded
from harness.processes import in_fresh_process, peak_megabytes
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc

CARBONS = 6, 8, 10, 12, 16, 20
MOST_IN_ONE_FRAGMENT, LEAST_IN_FIT = 10, 8
ON_WORKERS, DRUG = "alkane-8", "losartan"


def run_tiles(name, workers=0):
    mf = mean_field(name, "cc-pvdz", peers.MEMORY)
    options = {"threads_per_worker": 1, "memory_limit": "6GB", "host": "127.0.0.1", "dashboard_address": None}
    with contextlib.ExitStack() as stack:
        client = None
        if workers:
            client = stack.enter_context(Client(stack.enter_context(LocalCluster(n_workers=workers, **options))))
            client.run(lambda: tnmpcc.__version__)  # so that the import is not timed
        seconds, solver = timed(tnmpcc.Tiled(mf, client=client).set_frozen().run)
    assert solver.converged
    found = {"e_corr": solver.e_corr, "e_t": solver.ccsd_t(), "timings": solver.timings, "peak_mb": peak_megabytes()}
    tiles = [x.sizes | {"seconds": round(x.seconds, 1), "cycles": x.cycles} for x in solver.tile_results]
    return {"seconds": seconds, **found, "tiles": tiles, **kernels.ours()}


def run_one_fragment(name):
    *_, with_triples = methods.mpcc(mean_field(name, "cc-pvdz", peers.MEMORY), tnmpcc.AVAS(natural=1e-4), [4e-5])
    return with_triples | kernels.ours()


def measure(case):
    if case == "workers":
        return {"sides": in_turn({f"MPCC ({n})": partial(in_fresh_process, run_tiles, ON_WORKERS, n) for n in (1, 2)})}
    if case == DRUG:  # it has no peer, and is too long to repeat
        return {"sides": {"MPCC (tiles)": in_fresh_process(run_tiles, case)}}
    sides = {"MPCC (tiles)": partial(in_fresh_process, run_tiles, case)}
    if int(case.split("-")[1]) <= MOST_IN_ONE_FRAGMENT:
        sides["MPCC (one fragment)"] = partial(in_fresh_process, run_one_fragment, case)
    return {"sides": in_turn(sides)}


def table():
    results, rows, beyond = stored(__file__), [], []
    for name in (f"alkane-{carbons}" for carbons in CARBONS):
        tiles, one = (results[name]["sides"].get(f"MPCC ({x})") for x in ("tiles", "one fragment"))
        beyond.append(tiles["seconds"] - tiles["timings"]["mp2"])
        rows.append(
            [name, rounded(tiles["timings"]["mp2"]), rounded(beyond[-1]), rounded(one["seconds"]) if one else ""]
        )
    one, two = (x["seconds"] for x in results["workers"]["sides"].values())
    (drug,) = results[DRUG]["sides"].values()
    exponent, _ = np.polyfit(*np.log([x for x in zip(CARBONS, beyond, strict=True) if x[0] >= LEAST_IN_FIT]).T, 1)
    text = (
        f"From {LEAST_IN_FIT} carbons on, the time beyond MP2 grows with the exponent {exponent:.2f}. On "
        f"{ON_WORKERS}, two workers of one thread each are {one / two:.2f} times as fast as one. Losartan, "
        f"with thirty heavy atoms, takes {drug['seconds'] / 60:.0f} minutes and {drug['peak_mb'] / 1000:.1f} GB."
    )
    header = "", "MP2 and densities / s", "all tiles / s", "one fragment on all atoms / s"
    return "\n\n".join([pages.table(header, rows), text, pages.caption(__file__, results.values())])


if __name__ == "__main__":
    session = Session(__file__, __doc__, every := [*(f"alkane-{carbons}" for carbons in CARBONS), "workers", DRUG])
    for case in session.cases:
        session.ensure(case, measure, case)
    if session.cases == every:
        print(table())
