"""The fixed costs: planning, the order search within it, and starting the command line."""

import subprocess
import sys

import numpy as np
import opt_einsum
from harness import Results, geometry, in_fresh_process, print_table, timed

import tnmpcc
from tnmpcc.algebra import substitute
from tnmpcc.factorizations.doubles import with_laplace
from tnmpcc.networks import J_ov, doubles_source, environment_singles, t2
from tnmpcc.networks.spaces import Q, c, d, k, l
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


def planning(sizes, factors, max_memory=None):
    return {"seconds": timed(tnmpcc.cost_report, sizes, factors, max_memory=max_memory)[0]}


def g_pairs(i, j, a, b):
    return J_ov[Q, i, a] * J_ov[Q, j, b]


def ordering():
    """The exchange term of the singles on CP factors, which has eleven tensors."""
    doubles = substitute([with_laplace(doubles_source[k, l, c, d])], {doubles_source: g_pairs})
    equation, sizes = tnmpcc.factorize(substitute([environment_singles], {t2: doubles[0]})[0], WATER_6, "cp")
    result, terms, *_ = Expander([equation.whole], []).expand(Choices(2)).assignments[-1]
    factors = terms[-1].factors
    assert len(factors) == 11
    letters = {index: opt_einsum.get_symbol(number) for number, index in enumerate(terms[-1].indices)}
    *inputs, output = ("".join(map(letters.get, access.indices)) for access in (*factors, result))
    shapes = [sizes.shape(factor.spaces) for factor in factors]
    search = opt_einsum.DynamicProgramming(search_outer=True)
    searches = (
        lambda: PathSearch(factors, result.indices, [False] * len(factors), Problem(sizes)).order(),
        lambda: opt_einsum.contract_path(f"{','.join(inputs)}->{output}", *shapes, shapes=True, optimize=search),
    )
    ours, theirs = (min(timed(x)[0] for _ in range(5)) for x in searches)
    return {"seconds": ours, "peer": "opt_einsum's exact search", "peer_seconds": theirs}


def command_line():
    commands = (
        ["-m", "tnmpcc", "run", geometry("water-1"), "--basis", "cc-pvdz"],
        ["-c", PYSCF_SCRIPT, geometry("water-1")],
    )
    times = [
        [timed(subprocess.run, [sys.executable, *x], capture_output=True, check=True)[0] for x in commands]
        for _ in range(5)
    ]
    ours, theirs = np.median(times, axis=0)
    return {"seconds": ours, "peer": "a PySCF script with SCF and DF-CCSD", "peer_seconds": theirs}


CASES = {
    "plan-water-6-df": (planning, WATER_6, "df"),
    "plan-water-6-cp": (planning, WATER_6, "cp"),
    "plan-water-20-df-capped": (planning, WATER_20, "df", 5500),
    "plan-water-1000-df": (planning, WATER_1000, "df"),
    "plan-water-1000-cp": (planning, WATER_1000, "cp"),
    "order-eleven-tensors": (ordering,),
    "command-line-water": (command_line,),
}

if __name__ == "__main__":
    results = Results(__file__, __doc__, CASES)
    rows = []
    for name in results.cases:
        x = results.get(name, in_fresh_process, *CASES[name])
        peer = (
            [f"{x['peer_seconds']:.3g} ({x['peer']})", f"{x['seconds'] / x['peer_seconds']:.2g}"]
            if "peer" in x
            else "--"
        )
        rows.append([name, f"{x['seconds']:.3g}", *peer])
    print_table(["case", "ours / s", "peer / s", "ratio"], rows)
