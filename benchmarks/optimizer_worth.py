"""The same equations term by term with plain opt_einsum, beside our plans, on water-4/cc-pVDZ's dimensions.

The baseline computes each definition's needed blocks once, and orders each term with opt_einsum's exact search.
Only the whole doubles of the environment, which no one would store, are written out in their terms.
"""

import numpy as np
import opt_einsum
from harness import pages
from harness.pages import rounded
from harness.results import Session, stored
from harness.timing import in_turn, timed

from tnmpcc.analysis.estimates import model_of
from tnmpcc.executor import Executor
from tnmpcc.optimizer.ordering.expansion import Choices, Expander, Mode
from tnmpcc.stages.plans.stage import plan_stage

SIZES = {"O": 20, "V": 76, "X": 336, "O_F": 16, "V_F": 8, "alpha": 9}
REPORTED = "environment", "downfolding", "fragment", "energy"


class Baseline:
    def __init__(self, phases, sizes, level):
        outputs = [output for phase in phases for group in phase for output in group.values()]
        expander = Expander(outputs, [])
        sources = [x for x in expander.expand(Choices(np.inf)).affected if x.tensor.name == "doubles_source"]
        self.program = expander.expand(Choices(level).changed(sources, Mode.INLINE))
        self.sizes, self.flops, self._paths = sizes, 0, {}

    def run(self, inputs):
        values, self.flops = dict(inputs), 0
        for result, terms, denominator, *_ in self.program.assignments:
            value = sum(self._term(term, result, values) for term in terms)
            values[result.tensor] = (
                value / sum(self._term(x, result, values) for x in denominator) if denominator else value
            )
        return [self._array(output, values) for output in self.program.outputs]

    def _array(self, access, values):
        return np.asarray(values[access.tensor])[(*map(slice, self.sizes.shape(access.spaces)), ...)]

    def _term(self, term, result, values):
        letters = {index: opt_einsum.get_symbol(number) for number, index in enumerate(term.indices)}
        inputs = ",".join("".join(map(letters.get, factor.indices)) for factor in term.factors)
        equation = inputs + "->" + "".join(letters.get(index, "") for index in result.indices)
        arrays = [self._array(factor, values) for factor in term.factors]
        if term not in self._paths:
            search = opt_einsum.DynamicProgramming(search_outer=True)
            self._paths[term] = opt_einsum.contract_path(equation, *arrays, optimize=search)
        path, info = self._paths[term]
        self.flops += int(info.opt_cost)
        value = term.coefficient * opt_einsum.contract(equation, *arrays, optimize=path)
        return np.asarray(value)[(*(slice(None) if index in letters else None for index in result.indices), ...)]


def best_time(run, arrays):
    """Of the runs in a second. The first ones are slowed by the threads of the other side's BLAS, which still spin."""
    times = []
    while sum(times) < 1:
        times.append(timed(run, arrays)[0])
    return min(times)


def measure(stage):
    planned = plan_stage(model_of(SIZES, "df"), stage)
    plan = planned.plan
    baseline = Baseline(planned.outputs, plan.sizes, 3 if stage == "environment" else np.inf)
    random, arrays = np.random.default_rng(0), {}
    for tensor in dict.fromkeys(getattr(key, "tensor", key) for key in plan.inputs.values()):
        array = random.uniform(0, 0.1, plan.sizes.shape(tensor.spaces)) + (tensor.name == "ε_v")
        arrays[tensor] = sum(array.transpose(symmetry) for symmetry in tensor.symmetries)
    blocks = {key: baseline._array(key, arrays).copy() for key in plan.inputs.values() if key not in arrays}
    executor = Executor(plan, arrays | blocks, check=False)
    for ours, theirs in zip(executor.run(arrays), baseline.run(arrays), strict=True):
        np.testing.assert_allclose(np.sort(ours, axis=None), np.sort(theirs, axis=None), atol=1e-9 * abs(theirs).max())
    sides = {"ours": (executor.run, plan.flops), "opt_einsum": (baseline.run, baseline.flops)}
    runs = {name: lambda x=x: {"seconds": best_time(x[0], arrays), "flops": x[1]} for name, x in sides.items()}
    return {"sides": in_turn(runs)}


def table():
    found, rows = stored(__file__), []
    for stage in REPORTED:
        ours, theirs = found[stage]["sides"].values()
        flops, times = ([x[key] for x in (theirs, ours)] for key in ("flops", "seconds"))
        figures = *np.divide(flops, 1e9), *np.multiply(times, 1e3), times[0] / times[1]
        rows.append([stage, *map(rounded, figures)])
    header = "stage", "opt_einsum / GFLOP", "ours", "opt_einsum / ms", "ours", "times faster"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values())}"


def summary():
    found = stored(__file__).values()
    gains = sorted(x["sides"]["opt_einsum"]["seconds"] / x["sides"]["ours"]["seconds"] for x in found)
    return (
        f"The stages of water-4 run {rounded(gains[0])} to {rounded(gains[-1])} times as fast as the same equations do "
        f"term by term in opt_einsum. {pages.caption(__file__, found)}"
    )


if __name__ == "__main__":
    session = Session(__file__, __doc__, REPORTED)
    for stage in session.cases:
        session.ensure(stage, measure, stage)
    print(table())
