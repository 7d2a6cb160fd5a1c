"""Times that can be compared, on a machine whose speed changes."""

import sys
import time
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

RUNS, SHORT = 3, 60.0
"""A side runs so many times, while all its runs together stay below so many seconds."""
STEADY = 0.8
"""A run counts as steady if the probes before and after it reach this part of the best probe."""
REPEATS = 3
"""The most runs of one side that are done again for a slow spell. A long run is done again only once."""
SAME_ENERGY = 1e-6


def timed(work, *arguments, **options):
    started = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - started, result


def gemm_rate(dtype=np.float64, size=1500, multiply=None, seconds=0.5):
    """In flops a second, from the best of the products in so many seconds. By default they are SciPy's, as ours are."""
    a, out = np.ones((size, size), dtype), np.ones((size, size), dtype)
    multiply = multiply or (lambda x, y, c: blas.get_blas_funcs("gemm", [a])(1.0, x.T, y.T, c=c.T, overwrite_c=True))
    times = []
    while len(times) < 3 or sum(times) < seconds:
        times.append(timed(multiply, a, a, c=out)[0])
    return 2 * size**3 / min(times)


class Run(NamedTuple):
    result: dict
    probe: float
    """The lower of the two around it."""


class Clock:
    """It remembers the best rate that the machine has shown.

    A low probe is taken up to `patience` more times: a spell lasts minutes, but freeing a run's memory only seconds.
    """

    def __init__(self, probe=gemm_rate, patience=0):
        self._probe, self._patience, self._best = probe, patience, 0.0

    def in_turn(self, sides, short=SHORT):
        """Each side's best run. A side is a function that gives a dict with its "seconds", and perhaps its "e_corr".

        The result also has the times of all "runs", and whether one of them was "steady".
        """
        runs = {name: [] for name in sides}
        while due := [name for name in sides if self._wants_another(runs[name], short)]:
            for name in due:
                before, result, after = self._rate(), sides[name](), self._rate()
                runs[name].append(Run(result, min(before, after)))
                print(
                    f"  {name}: {result['seconds']:.3g} s, at {min(before, after) / 1e9:.0f} GFLOP/s", file=sys.stderr
                )
        return {name: self._summary(name, listed) for name, listed in runs.items()}

    def _rate(self):
        rate = self._probe()
        for _ in range(self._patience):
            rate = rate if rate >= STEADY * self._best else max(rate, self._probe())
        self._best = max(self._best, rate)
        return rate

    def _steady(self, runs):
        """A spell may show only later, when the machine is seen to be faster."""
        return [run.result["seconds"] for run in runs if run.probe >= STEADY * self._best]

    def _wants_another(self, runs, short):
        steady = self._steady(runs)
        if len(runs) - len(steady) > (1 if any(run.result["seconds"] > SHORT for run in runs) else REPEATS):
            return False
        return not steady or (len(steady) < RUNS and sum(steady) + min(steady) < short)

    def _summary(self, name, runs):
        if np.ptp([run.result.get("e_corr", 0.0) for run in runs]) > SAME_ENERGY:
            raise ArithmeticError(f"the energy of {name} differs from run to run")
        best = min(runs, key=lambda run: run.result["seconds"]).result
        return best | {"runs": [run.result["seconds"] for run in runs], "steady": bool(self._steady(runs))}


in_turn = Clock(patience=12).in_turn
