"""One evaluation of the environment, DF beside CP, at the dimensions of n waters in cc-pVTZ.

The arrays are synthetic. A J_vv of more than 3 GB is streamed, from one slab in memory in place of a disk, which
flatters DF; its size counts as memory all the same. CP runs with objective="scaling".
"""

import tracemalloc

import numpy as np
from harness import pages
from harness.molecules import PAPER_RANKS, cp_factors
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn, timed

from tnmpcc.analysis.estimates import model_of
from tnmpcc.executor import Executor
from tnmpcc.networks import J_vv
from tnmpcc.stages.plans.stage import plan_stage

WATERS = [2, 4, 8, 12, 20]
FACTORS = {
    "DF": "df",
    "CP low ranks": cp_factors({"oo": "0.25X", "ov": "1.5X", "vv": "1.25X"}),
    "CP paper": cp_factors(PAPER_RANKS),
}
LABELS = dict(zip(FACTORS, ["DF", "CP at 0.25X, 1.5X, 1.25X", "CP at the paper's ranks"], strict=True))
WORKING_BYTES, STREAMED_BYTES = 16e9, 3e9


class Slab:
    def __init__(self, shape):
        self.shape, self._slab = shape, np.full(shape[1:], 1e-2)

    def read(self, start, out):
        out[...] = self._slab


def run(waters, factors):
    sizes = {"O": 5 * waters, "V": 53 * waters, "X": 141 * waters, "O_F": 4, "V_F": 2}
    model = model_of(sizes, FACTORS[factors], "time" if factors == "DF" else "scaling")
    streamed = frozenset([J_vv] if model.bytes(*J_vv.spaces) > STREAMED_BYTES else [])
    plan = plan_stage(model, "environment", WORKING_BYTES, streamed).plan
    tracemalloc.start()
    shapes = {tensor: plan.sizes.shape(tensor.spaces) for tensor in plan.inputs}
    arrays = {x: Slab(shape) if x in plan.streamed else np.full(shape, 1e-2) for x, shape in shapes.items()}
    once, executor = timed(Executor, plan, arrays, check=False)  # as the solvers make it
    executor.workspace.reserve(plan.workspace_bytes).fill(0.0)  # page faults are not part of an iteration
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = min(timed(executor.run, arrays)[0] for _ in range(3 if waters <= 4 else 1))
    stored = peak + sum(model.bytes(*tensor.spaces) for tensor in plan.streamed)
    return {"seconds": seconds, "hoisting_seconds": once, "bytes": stored, "flops": plan.flops}


def measure(waters, factors):
    return in_turn({factors: lambda: in_fresh_process(run, waters, factors)}, short=0)[factors]


def exponent(waters, values):
    return np.polyfit(np.log(waters[-3:]), np.log(values[-3:]), 1)[0]


def crossover(waters, ours, theirs):
    """Where the first curve falls below the second for good, interpolated between the measured sizes."""
    excess = np.log(np.divide(ours, theirs))
    if excess[-1] > 0 or (excess < 0).all():
        return f"above {waters[-1]}" if excess[-1] > 0 else f"below {waters[0]}"
    last = np.flatnonzero(excess >= 0)[-1]
    return f"{np.exp(np.interp(0, -excess[last : last + 2], np.log(waters[last : last + 2]))):.0f}"


def _key(name, waters):
    return f"{name.replace(' ', '-')}_{waters}"


def _curves():
    runs = {name: [stored(__file__)[_key(name, waters)] for waters in WATERS] for name in FACTORS}
    return {LABELS[name]: {key: [x[key] for x in runs[name]] for key in ("seconds", "bytes")} for name in FACTORS}


def table():
    curves = _curves()
    rows = [
        [
            name,
            f"{x['seconds'][-1]:.3g} s",
            f"{x['bytes'][-1] / 1e9:.3g} GB",
            ", ".join(f"{exponent(WATERS, values):.1f}" for values in x.values()),
            "; ".join(crossover(WATERS, x[key], curves["DF"][key]) for key in x) * (name != "DF"),
        ]
        for name, x in curves.items()
    ]
    header = (
        f"one evaluation, {WATERS[-1]} waters",
        "time",
        "memory",
        "exponents",
        "waters to beat DF in time; in memory",
    )
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, stored(__file__).values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, list(map(str, WATERS)))
    for waters in map(int, session.cases):
        for name in FACTORS:
            session.ensure(_key(name, waters), measure, waters, name)
    print(table())
