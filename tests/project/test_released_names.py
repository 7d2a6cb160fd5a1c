"""Programs that were written against a release keep working.

`data/released-names.txt` has each released name, with its arguments as they were. Lines are only ever added to it.
"""

import ast
import inspect
import pkgutil
import re

import pytest
from molecules import ROOT, mean_field

import tnmpcc
from tnmpcc import solvers
from tnmpcc.cli.arguments import build_parser

RELEASED = (ROOT / "tests" / "data" / "released-names.txt").read_text(encoding="utf-8").splitlines()
FLAGS = {
    "run": "--conv-tol --conv-tol-normt --max-cycle --checkpoint --scheduler --molden --profile",
    "cost": "--depth --workers --format",
}
COMMON_FLAGS = "--basis --charge --unit --frame --fragment --frozen-core --factors --objective --max-memory --json -v"


def released_parameters(text):
    """The names before and after the star, and the defaults as they print."""
    source = re.sub(r"=(<[^>]*>)", r'="""\1"""', text)
    arguments = ast.parse(f"def f{source}: ...").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
    names = [x.arg for x in (*arguments.args, *arguments.kwonlyargs)]
    return names[: len(arguments.args)], dict(zip(names, defaults, strict=True))


@pytest.mark.parametrize("line", RELEASED)
def test_a_released_call_still_binds(line):
    path, bracket, rest = line.partition("(")
    subject = pkgutil.resolve_name(path)
    if not bracket:
        return
    positional, defaults = released_parameters(bracket + rest)
    now = {name: x for name, x in inspect.signature(subject).parameters.items() if name != "self"}
    assert [name for name, x in now.items() if x.kind <= x.POSITIONAL_OR_KEYWORD][: len(positional)] == positional
    for name, default in defaults.items():
        assert default is None or repr(now[name].default) in (ast.unparse(default), getattr(default, "value", None))
        assert name in now
    added = (x for name, x in now.items() if name not in defaults and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD))
    assert all(x.default is not x.empty for x in added)


def test_released_attributes_of_objects():
    cc = tnmpcc.MPCC(mean_field("water-1", "sto-3g"), tnmpcc.AVAS(), factors="cp").run()
    system, report, equation = cc.build(), cc.cost_report(), tnmpcc.networks.X
    environment = solvers.LowLevelSolver(system).solve()
    attributes = [
        (cc, "e_hf e_corr converged reason cycles t1 history sizes fragment_sizes fits timings predicted_memory"),
        (cc.doubles_factors(), "occupied virtual multipliers blocks"),
        (cc.fitted_factors["vv"], "tensor rank summary"),
        (cc.history[0], "level cycle number step_norm energy fragment_energy"),
        (cc.check_factors(), "tensors equations"),
        (report, "plans peak_bytes"),
        (report.plans["energy"], "sizes"),
        (equation, "indices terms"),
        (system, "fragment_block"),
        (environment, "t1 t2_fragment residual step"),
        (solvers.MacroSolver(system), "e_corr converged reason cycles t1 t2_fragment history"),
    ]
    assert [name for subject, names in attributes for name in names.split() if not hasattr(subject, name)] == []


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    assert {*FLAGS[command].split(), *COMMON_FLAGS.split()} <= set(re.findall(r"-[\w-]+", capsys.readouterr().out))
