"""Two studies on the workbench: the error of CP factors in each stage, and of an environment of second order."""

import runpy
import warnings

from harness import pages, reactions
from harness.molecules import cp_factors, mean_field
from harness.reactions import KCAL
from harness.results import BENCHMARKS, Session, stored

import tnmpcc
from tnmpcc.stages.options import FACTOR_STAGES

MOLECULE, BASIS = "water-2", "cc-pvdz"
RANKS = "0.5X", "1X", "2X", "3X"
REACTIONS = "keto-enol", "isocyanide-nitrile", "proton-transfer"
ORDERS = "first order", "second order"


def with_triples(**options):
    solver = tnmpcc.MPCC(mean_field(MOLECULE, BASIS), conv_tol=1e-8, **options).set_frozen().run()
    assert solver.converged
    return solver.e_corr + solver.ccsd_t(), solver.fitted_factors


def measure_rank(rank):
    """The first stage's fit serves all the others."""
    warnings.simplefilter("ignore")
    exact, _ = with_triples()
    factors = cp_factors(dict.fromkeys(("oo", "ov", "vv"), rank), exact=False)
    errors = {}
    for stage in FACTOR_STAGES:
        energy, factors = with_triples(factors=factors, factor_stages=[stage])
        errors[stage] = energy - exact
    return {"errors": errors}


def measure_orders(case):
    """Return the error of each species from DF-CCSD in both environments, with its sign in the reaction."""
    second_order = runpy.run_path(BENCHMARKS.parent / "examples" / "24_second_order_environment.py")["second_order"]
    found = []
    for species in reactions.species(case):
        exact = stored("references")[species.key]["e_corr"]
        runs = (tnmpcc.MPCC(species.mean_field(), tnmpcc.AVAS(), equations=x) for x in (None, second_order))
        errors = [run.set_frozen().run().e_corr - exact for run in runs]
        found.append({"species": species.name, "sign": species.sign, **dict(zip(ORDERS, errors, strict=True))})
    return {"species": found}


def stages():
    found = [stored(__file__)[rank] for rank in RANKS]
    rows = [[stage, *(f"{round(1e6 * x['errors'][stage], 1) + 0:.1f}" for x in found)] for stage in FACTOR_STAGES]
    return pages.table([f"µEh, {pages.label(MOLECULE, BASIS)}", *RANKS], rows)


def second_order():
    found = [stored(__file__)[case] for case in REACTIONS]
    rows = []
    for case, result in zip(REACTIONS, found, strict=True):
        totals = (result["species"][0][order] for order in ORDERS)
        differences = (sum(x["sign"] * x[order] for x in result["species"]) for order in ORDERS)
        rows.append([case, *(f"{KCAL * error:.2f}" for error in (*totals, *differences))])
    header = "", "the reactant's total: first order", "second order", "the reaction: first order", "second order"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found)}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, every := [*RANKS, *REACTIONS])
    for case in session.cases:
        session.ensure(case, measure_rank if case in RANKS else measure_orders, case)
    if session.cases == every:
        print(stages(), second_order(), sep="\n\n")
