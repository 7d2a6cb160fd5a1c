"""The plan of one stage: what the optimizer is told about it."""

from __future__ import annotations

from math import inf

from ...algebra import Sizes, Tensor
from ...methods.iterations import FRAGMENT_ROWS, formulations_of
from ...networks import J_oo, J_ov, J_vv
from ...networks.correction import Jt1_0
from ...networks.fragment import HAMILTONIAN
from ...optimizer import Plan
from ...optimizer.plan import DOUBLE
from ...optimizer.planner import optimize_best
from ...optimizer.problem import Problem
from ..model import Model

EVALUATIONS = {
    "multipliers": 50,
    "fragment": 30,
    "fragment_energy": 1,
    "environment": 20,
    "downfolding": 8,
    "energy": 1,
}
"""The plans of a calculation, smallest first, and how often the optimizer should expect each to run."""
LARGE_EVALUATIONS = {"fragment": 1, "downfolding": 13}
"""A large fragment's Hamiltonian changes too often to be worth hoisting. That memory serves the downfolding."""
BATH_EVALUATIONS = {"bath": 25, "bath_integrals": 1, "bath_densities": 1}
WHOLE_MOLECULE = "environment", "downfolding", "energy", "bath_integrals", "bath_densities", "coulomb_vector"
"""The stages that read the integrals, and so run on the workers if there are any."""
RUN_ALONE = "energy", "bath_integrals", "bath_densities", "coulomb_vector"
"""No other stage holds anything while these run."""
ON_REQUEST = "doubles", "opposite_spins"
"""These are planned and run after the calculation, in this process, if a result asks for them."""
SHARDED = J_oo, J_ov, J_vv, Jt1_0
LEAST_BULK = 200_000
"""A tensor with fewer entries may always travel whole."""


def plan_stage(
    model: Model, stage: str, max_bytes: float = inf, streamed: frozenset[Tensor] = frozenset()
) -> tuple[str, Plan]:
    """The form of the doubles that suits a stage best, and its plan."""
    model = model.in_bath() if stage == "bath" else model
    workers = model.workers if stage in WHOLE_MOLECULE else 0
    problem = Problem(
        sizes=Sizes(model.sizes),
        objective=model.objective,
        constants=frozenset(
            [*HAMILTONIAN.values(), *model.inputs] if stage == "fragment" else [*model.constants, J_vv]
        ),
        repeats=(EVALUATIONS | BATH_EVALUATIONS | (LARGE_EVALUATIONS if model.has_large_fragment else {})).get(
            stage, 1
        ),
        paths=model.paths,
        entry_bytes=model.entry_bytes if stage in (*WHOLE_MOLECULE, *ON_REQUEST, "bath") else DOUBLE,
        blocks=(FRAGMENT_ROWS,) if stage in ("downfolding", "bath_integrals") else (),
        streamed=frozenset() if stage == "bath" or workers else streamed,
        workers=workers,
        sharded=frozenset(SHARDED if workers else ()),
        bulky=max(min(model.bytes(*x.spaces) for x in (J_ov, J_vv)) / DOUBLE / 2, LEAST_BULK) if workers else inf,
        never_hoist=tuple(tensor.spaces for tensor in model.factorized),
        hoist_exponent=3 if stage == "environment" else inf,  # it is meant to need no more than the integrals do
    )
    formulations = formulations_of(model, stage)
    number, plan = optimize_best(list(formulations.values()), problem, max_bytes)
    return list(formulations)[number], plan
