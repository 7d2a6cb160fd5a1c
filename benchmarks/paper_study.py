"""The paper's findings on the factored solver. Runs what is not stored yet, then prints its tables."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness.results import BENCHMARKS, CACHE
from paper import plots, runs, scope, tables
from paper.findings import Findings


def run_all(directory, work, jobs):
    if jobs == 1:
        for molecule in work:
            runs.complete(directory, molecule, work[molecule])
        return
    # Nothing here is timed, and at these sizes processes use the cores better than threads do.
    os.environ["OMP_NUM_THREADS"] = str(max(os.cpu_count() // jobs, 1))
    longest_first = sorted(work, key=lambda x: (work[x].from_scratch, len(work[x].scan), x.geometry[-1]), reverse=True)
    with ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn")) as pool:
        for future in [pool.submit(runs.complete, directory, x, work[x]) for x in longest_first]:
            future.result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every part, on tiny molecules in a small basis")
    parser.add_argument("--output", type=Path, help="a directory for results and plots, in place of the stored ones")
    parser.add_argument("--jobs", type=int, default=1, help="molecules to run at a time (default: 1)")
    arguments = parser.parse_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be 1 or more")
    scopes = scope.QUICK if arguments.quick else scope.FULL
    output = arguments.output or (CACHE / "quick" if arguments.quick else None)
    directory = output or BENCHMARKS / "results"
    work = {molecule: x for part in scopes for molecule, x in part.work().items()}
    run_all(directory, work, arguments.jobs)
    findings = Findings(directory, scopes)
    for plot in plots.PLOTS if output else ():
        plot(findings).savefig(output / f"paper_{plot.__name__}.png")
    print(*(table(findings) for table in tables.TABLES), sep="\n\n")


if __name__ == "__main__":
    main()
