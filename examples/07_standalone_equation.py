"""The algebra, optimizer and executor on their own: the particle-particle ladder, within a memory cap."""

import numpy as np

from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize
from tnmpcc.reports import CostReport, latex, numpy_source

O, V, X = Space("O", "i j"), Space("V", "a b c d"), Space("X", "Q")
(i, j), (a, b, c, d), Q = O.indices("i j"), V.indices("a b c d"), X.index("Q")
J = Tensor("J", [X, V, V], symmetry=[(0, 2, 1)])
t = Tensor("t", [O, O, V, V])

ladder = define("R", [i, j, a, b], J[Q, a, c] * J[Q, b, d] * t[i, j, c, d])

# The four-virtual intermediate alone would take 50 MB.
plan = optimize(ladder, sizes={O: 8, V: 50, X: 150}, max_bytes=12e6)
print(CostReport({"ladder": plan}).at("step"), latex(plan), numpy_source(plan, "ladder"), sep="\n\n")

random = np.random.default_rng(0)
integrals = random.normal(size=(150, 50, 50))
integrals += integrals.transpose(0, 2, 1).copy()
amplitudes = random.normal(size=(8, 8, 50, 50))
(result,) = Executor(plan).run({J: integrals, t: amplitudes})
expected = np.einsum("acbd,ijcd->ijab", np.tensordot(integrals, integrals, (0, 0)), amplitudes, optimize=True)
print(f"largest difference from einsum: {abs(result - expected).max():.1e}")
