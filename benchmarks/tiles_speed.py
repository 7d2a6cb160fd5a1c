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
from harness.results import CACHE, Session, commit, stored
from harness.timing import in_turn, timed

import tnmpcc

CARBONS = 4, 6, 8, 12, 16, 20
MOST_IN_ONE_FRAGMENT, LEAST_IN_FIT = 8, 8
ON_WORKERS, DRUG, DRUG_ACCURACY = "alkane-8", "losartan", "loose"
REPEATED_FOR = 1200
"""Seconds for the runs on one count of workers. Two runs on one worker have differed by a quarter."""


def run_tiles(name, worker_count=0, chkfile=None, accuracy="normal"):
    mf = mean_field(name, "cc-pvdz", peers.MEMORY)
    options = {"threads_per_worker": 1, "memory_limit": "6GB", "host": "127.0.0.1", "dashboard_address": None}
    with contextlib.ExitStack() as stack:
        client = None
        if worker_count:
            cluster = stack.enter_context(LocalCluster(n_workers=worker_count, **options))
            client = stack.enter_context(Client(cluster))
            client.run(lambda: tnmpcc.__version__)  # so that the import is not timed
        seconds, solver = timed(tnmpcc.Tiled(mf, client=client, chkfile=chkfile, accuracy=accuracy).set_frozen().run)
    assert solver.converged
    found = {"e_corr": solver.e_corr, "e_t": solver.ccsd_t(), "timings": solver.timings, "peak_mb": peak_megabytes()}
    tiles = [x.sizes | {"seconds": round(x.seconds, 1), "cycles": x.cycles} for x in solver.tile_results]
    return {"seconds": seconds, **found, "tiles": tiles, **kernels.ours()}


def run_one_fragment(name):
    *_, with_triples = methods.mpcc(mean_field(name, "cc-pvdz", peers.MEMORY), tnmpcc.AVAS(natural=1e-4), [4e-5])
    return with_triples | kernels.ours()


def measure(case):
    if case == "workers":
        sides = {f"MPCC ({n})": partial(in_fresh_process, run_tiles, ON_WORKERS, n) for n in (1, 2)}
        return {"sides": in_turn(sides, REPEATED_FOR)}
    if case == DRUG:  # it has no peer, and is too long to repeat, or to begin again after an interruption
        chkfile = CACHE / f"{case}-{commit()}.h5"
        return {"sides": {"MPCC (tiles)": in_fresh_process(run_tiles, case, 0, chkfile, DRUG_ACCURACY)}}
    sides = {"MPCC (tiles)": partial(in_fresh_process, run_tiles, case)}
    if int(case.split("-")[1]) <= MOST_IN_ONE_FRAGMENT:
        sides["MPCC (one fragment)"] = partial(in_fresh_process, run_one_fragment, case)
    return {"sides": in_turn(sides)}


def alkanes():
    every, rows, beyond = stored(__file__), [], []
    results = [every[f"alkane-{carbons}"] for carbons in CARBONS]
    for carbons, result in zip(CARBONS, results, strict=True):
        tiles, one = (result["sides"].get(f"MPCC ({x})") for x in ("tiles", "one fragment"))
        beyond.append(tiles["seconds"] - tiles["timings"]["mp2"])
        times = tiles["timings"]["mp2"], beyond[-1], tiles["tiles"][carbons // 2]["seconds"]
        rows.append([carbons, *map(rounded, times), rounded(one["seconds"]) if one else ""])
    exponent, _ = np.polyfit(*np.log([x for x in zip(CARBONS, beyond, strict=True) if x[0] >= LEAST_IN_FIT]).T, 1)
    text = f"From {LEAST_IN_FIT} carbons on, the time beyond MP2 grows with the exponent {exponent:.2f}."
    header = "carbons", "MP2 and densities / s", "all tiles / s", "the middle tile / s", "one fragment / s"
    return "\n\n".join([pages.table(header, rows), text, pages.caption(__file__, results)])


def workers():
    result = stored(__file__)["workers"]
    one, two = (x["seconds"] for x in result["sides"].values())
    pairs = [x / y for x, y in zip(*(side["runs"] for side in result["sides"].values()), strict=False)]
    busy = sum(x["seconds"] for x in result["sides"]["MPCC (2)"]["tiles"]) / (2 * two)
    text = (
        f"On {ON_WORKERS}, one worker takes {one:.0f} s and two take {two:.0f} s, so they are {one / two:.2f} times as "
        f"fast. Single pairs of runs give {min(pairs):.2f} to {max(pairs):.2f}. Each worker has one thread, and the "
        f"two are busy for {busy:.0%} of the time."
    )
    return f"{text}\n\n{pages.caption(__file__, [result], ' workers')}"


def drug():
    result = stored(__file__)[DRUG]
    (run,) = result["sides"].values()
    mp2, tiles = run["timings"]["mp2"], [x["seconds"] for x in run["tiles"]]
    text = (
        f"Losartan has thirty heavy atoms and four rings. In cc-pVDZ, at the {DRUG_ACCURACY} setting and with (T), it "
        f"takes {(mp2 + sum(tiles)) / 60:.0f} minutes and {run['peak_mb'] / 1000:.1f} GB of the "
        f"{peers.MEMORY / 1000:.0f} that it may use. MP2 takes {mp2:.0f} s, and the tiles from {min(tiles):.0f} to "
        f"{max(tiles):.0f} s each."
    )
    return f"{text}\n\n{pages.caption(__file__, [result], f' {DRUG}')}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, every := [*(f"alkane-{carbons}" for carbons in CARBONS), "workers", DRUG])
    for case in session.cases:
        session.ensure(case, measure, case)
    if session.cases == every:
        print(alkanes(), workers(), drug(), sep="\n\n")
