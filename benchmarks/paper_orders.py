"""The paper's hand-derived contraction orders, priced step by step beside the optimizer's.

Each bracket of the paper is a definition that is kept as written. The sizes are those of water-6/cc-pVTZ, at the
paper's ranks. Nothing is timed.
"""

from functools import reduce
from operator import mul

from harness import pages

from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.networks import auxiliary, occupied, t1, virtual
from tnmpcc.networks.spaces import Q, a, b, c, i, j, k
from tnmpcc.optimizer import optimize
from tnmpcc.optimizer.plan import flop_polynomial

R_oo, R_ov, R_vv = Space("R_oo", "U"), Space("R_ov", "S T"), Space("R_vv", "W")
SIZES = {occupied: 30, virtual: 318, auxiliary: 846, R_oo: 846, R_ov: 1692, R_vv: 2115}
U, (S, T), W = R_oo.index("U"), R_ov.indices("S T"), R_vv.index("W")
M, I = Tensor("M", [auxiliary, R_oo]), Tensor("I", [occupied, R_oo])
L, K, A = Tensor("L", [auxiliary, R_ov]), Tensor("K", [occupied, R_ov]), Tensor("A", [virtual, R_ov])
V, C, X = Tensor("V", [auxiliary, R_vv]), Tensor("C", [virtual, R_vv]), Tensor("X", [auxiliary])

# fmt: off
ORDERS = {
    "X": ([Q], (L[Q, S], (K[k, S], (A[c, S], t1[k, c])))),
    "Fb_oo, Coulomb": ([i, j], (I[i, U], (I[j, U], (M[Q, U], X[Q])))),
    "Fb_oo, exchange": ([i, j], (I[j, U], (K[i, T], ((M[Q, U], L[Q, T]), (I[k, U], (A[c, T], t1[k, c])))))),
    "Fb_vv, Coulomb": ([a, b], (C[a, W], (C[b, W], (V[Q, W], X[Q])))),
    "Fb_vv, exchange": ([a, b], (A[b, S], (C[a, W], ((L[Q, S], V[Q, W]), (K[k, S], (C[c, W], t1[k, c])))))),
    "Fb_ov, Coulomb": ([i, a], (A[a, S], (K[i, S], (L[Q, S], X[Q])))),
    "Fb_ov, exchange": ([i, a], (A[a, T], (K[i, S], ((L[Q, S], L[Q, T]), (K[k, T], (A[c, S], t1[k, c])))))),
    "Fb_vo, exchange": ([a, i], (C[a, W], (I[i, U], ((V[Q, W], M[Q, U]), (I[k, U], (C[c, W], t1[k, c])))))),
}
"""The free indices of each term, and its factors in the paper's brackets.

The paper misprints the exchange of Fb_oo. Here it is the term that we run, bracketed like its other exchange terms.
"""
# fmt: on


def factors_in(bracket):
    return [x for part in bracket for x in factors_in(part)] if isinstance(bracket, tuple) else [bracket]


def as_written(bracket, needed):
    if not isinstance(bracket, tuple):
        return bracket
    inside = [{index for x in factors_in(part) for index in x.indices} for part in bracket]
    left, right = (as_written(part, {*needed, *other}) for part, other in zip(bracket, inside[::-1], strict=True))
    kept = [index for index in dict.fromkeys(left.indices + right.indices) if index in needed]
    return define("", kept, left * right, keep=True).whole


def steps_of(equation):
    """Both sides may do the work on factors alone once."""
    plan = optimize(equation, sizes=SIZES, objective="scaling", constants=[M, I, L, K, A, V, C], repeats=20)
    listed = [f"once {flop_polynomial([step])}" for step in plan.hoisted.steps]
    return "<br>".join(listed + [str(flop_polynomial([step])) for step in plan.steps]), f"{plan.flops / 1e6:.1f}"


def table():
    rows = [
        [name, *steps_of(as_written(bracket, free)), *steps_of(define("term", free, reduce(mul, factors_in(bracket))))]
        for name, (free, bracket) in ORDERS.items()
    ]
    return pages.table(["term", "the paper's steps", "MFLOP", "ours", "MFLOP"], rows)


if __name__ == "__main__":
    print(table())
