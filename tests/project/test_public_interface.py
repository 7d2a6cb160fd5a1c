"""The attributes and flags that the manual shows are there."""

import re

import pytest
from molecules import mean_field

import tnmpcc
from tnmpcc import solvers
from tnmpcc.cli.arguments import build_parser

FLAGS = {
    "run": "--conv-tol --conv-tol-normt --max-cycle --checkpoint --scheduler --molden --profile",
    "cost": "--depth --workers --format",
}
COMMON_FLAGS = "--basis --charge --unit --frame --fragment --frozen-core --factors --objective --max-memory --json -v"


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
