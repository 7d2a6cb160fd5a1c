"""One evaluation of the environment, DF beside CP, at the dimensions of n waters in cc-pVTZ.

The arrays are synthetic. A J_vv of more than 3 GB is streamed, from one slab in memory in place of a disk, which
flatters DF; its size counts as memory all the same. CP runs with objective="scaling".
"""

import tracemalloc

import numpy as np
from harness import PAPER_RANKS, PLOTS, Results, cp_factors, in_fresh_process, print_table, timed
from matplotlib.figure import Figure

from tnmpcc.executor import Executor
from tnmpcc.factorizations.selection import select_factorizations
from tnmpcc.networks import J_vv
from tnmpcc.networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from tnmpcc.stages.model import Model
from tnmpcc.stages.plans.stage import plan_stage

WATERS = [2, 4, 8, 12, 20]
FACTORS = {
    "DF": "df",
    "CP low ranks": cp_factors({"oo": "0.25X", "ov": "1.5X", "vv": "1.25X"}),
    "CP paper": cp_factors(PAPER_RANKS),
}
WORKING_BYTES = 16e9


class Slab:
    def __init__(self, shape):
        self.shape, self._slab = shape, np.full(shape[1:], 1e-2)

    def read(self, start, out):
        out[...] = self._slab


def measure(waters, factors):
    sizes = {occupied: 5 * waters, virtual: 53 * waters, auxiliary: 141 * waters}
    sizes |= {fragment_occupied: 4, fragment_virtual: 2, quadrature: 10}
    model = Model.of(sizes, select_factorizations(FACTORS[factors]), "time" if factors == "DF" else "scaling")
    streamed = frozenset([J_vv] if model.bytes(*J_vv.spaces) > 3e9 else [])
    _, plan = plan_stage(model, "environment", WORKING_BYTES, streamed)
    tracemalloc.start()
    shapes = {tensor: plan.sizes.shape(tensor.spaces) for tensor in plan.inputs}
    arrays = {x: Slab(shape) if x in plan.streamed else np.full(shape, 1e-2) for x, shape in shapes.items()}
    once, executor = timed(Executor, plan, arrays)
    executor.workspace.reserve(plan.workspace_bytes).fill(0.0)  # page faults are not part of an iteration
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = min(timed(executor.run, arrays)[0] for _ in range(3 if waters <= 4 else 1))
    stored = peak + sum(model.bytes(*tensor.spaces) for tensor in plan.streamed)
    return {"seconds": seconds, "hoisting_seconds": once, "bytes": stored, "flops": plan.flops}


def exponent(waters, values):
    return np.polyfit(np.log(waters[-3:]), np.log(values[-3:]), 1)[0]


def crossover(waters, ours, theirs):
    """Where the first curve falls below the second for good, interpolated between the measured sizes."""
    excess = np.log(np.divide(ours, theirs))
    if excess[-1] > 0 or (excess < 0).all():
        return f"above {waters[-1]}" if excess[-1] > 0 else f"below {waters[0]}"
    last = np.flatnonzero(excess >= 0)[-1]
    return f"{np.exp(np.interp(0, -excess[last : last + 2], np.log(waters[last : last + 2]))):.0f}"


def plot(waters, curves):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, (key, label, unit) in zip(
        figure.subplots(1, 2), [("seconds", "seconds", 1), ("bytes", "GB", 1e9)], strict=True
    ):
        for name, curve in curves.items():
            axes.loglog(
                waters, np.divide(curve[key], unit), "o-", label=f"{name}, slope {exponent(waters, curve[key]):.1f}"
            )
        axes.set(xlabel="waters (cc-pVTZ)", ylabel=label)
        axes.set_xticks(waters, map(str, waters))
        axes.set_xticks([], minor=True)
        axes.legend()
    figure.savefig(PLOTS / "cp_scaling.png", dpi=110)


if __name__ == "__main__":
    results = Results(__file__, __doc__, list(map(str, WATERS)))
    waters = sorted(map(int, results.cases))
    curves = {}
    for name in FACTORS:
        runs = [results.get(f"{name.replace(' ', '-')}_{n}", in_fresh_process, measure, n, name) for n in waters]
        curves[name] = {key: [run[key] for run in runs] for key in ("seconds", "bytes")}
    rows = [
        [n, *(f"{x['seconds'][row]:.3g} s, {x['bytes'][row] / 1e9:.3g} GB" for x in curves.values())]
        for row, n in enumerate(waters)
    ]
    if len(waters) >= 3:
        rows.append(
            ["exponents", *(", ".join(f"{exponent(waters, y):.1f}" for y in x.values()) for x in curves.values())]
        )
        pairs = [
            ", ".join(crossover(waters, x[key], curves["DF"][key]) for key in x) for x in list(curves.values())[1:]
        ]
        rows.append(["beats DF from", "", *pairs])
        plot(waters, curves)
    print_table(["waters", *FACTORS], rows)
