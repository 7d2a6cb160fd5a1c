"""Which ways through a back end the calls of a test have taken."""

from functools import partial

from tnmpcc.executor import runner
from tnmpcc.executor.backends import numpy, products
from tnmpcc.executor.backends.rows import Kind, Rows


def routes_of(kernel):
    """Return the names of the functions that a kernel is made of, with the kinds of any rows."""
    if isinstance(kernel, Rows):
        return {Kind(kind).name for kind in kernel.record[5 : 5 + len(kernel.weights)]}
    if isinstance(kernel, partial):
        return routes_of(kernel.func).union(*map(routes_of, kernel.args))
    if kernel is products.np.matmul or getattr(kernel, "__module__", "").startswith(numpy.__package__):
        return {getattr(kernel, "__name__", "")} - {""}
    return set()


def watch(monkeypatch):
    """Return a set that collects the routes of all calls from now on. A reduction adds "tape" or "interpreted"."""
    taken = set()
    run_calls, run_blocks = runner.run_calls, runner._run_blocks

    def watched_calls(calls, *others):
        taken.update(*(routes_of(call.kernel) for call in calls))
        run_calls(calls, *others)

    def watched_blocks(body, *others):
        if body.calls:
            taken.add("tape" if body.chain else "interpreted")
        run_blocks(body, *others)

    monkeypatch.setattr(runner, "run_calls", watched_calls)
    monkeypatch.setattr(runner, "_run_blocks", watched_blocks)
    return taken
