"""The fixed costs: planning, the order search within it, and starting the command line."""

import os
import subprocess
import sys

import opt_einsum
from harness import pages, peers
from harness.molecules import geometry
from harness.pages import rounded
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc
from tnmpcc.algebra import substitute
from tnmpcc.methods import CCSD
from tnmpcc.methods.doubles import solved
from tnmpcc.networks import J_ov, doubles_source, environment_singles, t2
from tnmpcc.networks.spaces import Q
from tnmpcc.optimizer.ordering.expansion import Choices, Expander
from tnmpcc.optimizer.ordering.paths import PathSearch
from tnmpcc.optimizer.problem import Problem

WATER_6 = {"O": 30, "V": 114, "X": 504, "O_F": 24, "V_F": 12}
WATER_20 = {"O": 100, "V": 380, "X": 1680, "O_F": 4, "V_F": 2}
WATER_1000 = {"O": 5_000, "V": 19_000, "X": 84_000, "O_F": 4, "V_F": 2}
PYSCF_SCRIPT = """
import sys
from pyscf import cc, df, gto, scf
mf = scf.RHF(gto.M(atom=sys.argv[1], basis="cc-pvdz", verbose=0)).density_fit().run()
cc.CCSD(mf).run(with_df=df.DF(mf.mol, auxbasis="cc-pvdz-ri"))
"""


def plan(sizes, factors, max_memory=None):
    return {"seconds": timed(tnmpcc.cost_report, sizes, factors, max_memory=max_memory)[0]}


def planning(*arguments):
    return {"ours": lambda: in_fresh_process(plan, *arguments)}


def g_pairs(i, j, a, b):
    return J_ov[Q, i, a] * J_ov[Q, j, b]


def ordering():
    """The exchange term of the singles on CP factors, which has eleven tensors."""
    doubles = substitute([solved(CCSD, "t2", "laplace", source=doubles_source, held=False)], {doubles_source: g_pairs})
    equation, sizes = tnmpcc.factorize(substitute([environment_singles], {t2: doubles[0]})[0], WATER_6, "cp")
    result, terms, *_ = Expander([equation.whole], []).expand(Choices(2)).assignments[-1]
    factors = terms[-1].factors
    assert len(factors) == 11
    letters = {index: opt_einsum.get_symbol(number) for number, index in enumerate(terms[-1].indices)}
    *inputs, output = ("".join(map(letters.get, access.indices)) for access in (*factors, result))
    shapes = [sizes.shape(factor.spaces) for factor in factors]
    search = opt_einsum.DynamicProgramming(search_outer=True)
    equation = f"{','.join(inputs)}->{output}"
    searches = {
        "ours": lambda: PathSearch(factors, result.indices, [False] * len(factors), Problem(sizes)).order(),
        "opt_einsum's exact search": lambda: opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=search),
    }
    return {name: lambda x=x: {"seconds": timed(x)[0]} for name, x in searches.items()}


def command_line():
    def run(*arguments, environment=None):
        options = {"capture_output": True, "check": True, "env": os.environ | (environment or {})}
        return {"seconds": timed(subprocess.run, [sys.executable, *arguments], **options)[0]}

    water, kernels = geometry("water-1"), peers.pyscf_kernels()["environment"]
    return {
        "ours": lambda: run("-m", "tnmpcc", "run", water, "--basis", "cc-pvdz"),
        "a PySCF script with DF-CCSD": lambda: run("-c", PYSCF_SCRIPT, water, environment=kernels),
    }


CASES = {
    "plan-water-6-df": ("planning water-6, DF", planning, WATER_6, "df"),
    "plan-water-6-cp": ("planning water-6, CP", planning, WATER_6, "cp"),
    "plan-water-20-df-capped": ("planning water-20, DF, in 5500 MB", planning, WATER_20, "df", 5500),
    "plan-water-1000-df": ("planning water-1000, DF", planning, WATER_1000, "df"),
    "plan-water-1000-cp": ("planning water-1000, CP", planning, WATER_1000, "cp"),
    "order-eleven-tensors": ("ordering a term of eleven tensors", ordering),
    "command-line-water": ("the command on water, with its SCF", command_line),
}


def measure(name):
    _, sides, *arguments = CASES[name]
    return {"sides": in_turn(sides(*arguments), short=12)}


def table():
    found, rows = stored(__file__), []
    for name, (label, *_) in CASES.items():
        (_, ours), *others = found[name]["sides"].items()
        peer = [f"{rounded(theirs['seconds'])} ({who})" for who, theirs in others]
        rows.append([label, rounded(ours["seconds"]), *(peer or "-")])
    return f"{pages.table(['case', 'ours / s', 'peer / s'], rows)}\n\n{pages.caption(__file__, found.values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for name in session.cases:
        session.ensure(name, measure, name)
    print(table())
