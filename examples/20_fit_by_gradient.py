"""A factorization that nobody has written a fit for: the adjoint of its error gives L-BFGS the gradient.

J[Q,a,b] ≈ L[Q,S] (A[a,S] B[b,S] + B[a,S] A[b,S]), where CP would have A = B.
"""

import numpy as np
from pyscf import gto, scf
from scipy.optimize import minimize

import tnmpcc
from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.factorizations import Factorization, Fit, Form
from tnmpcc.optimizer import adjoint, optimize

terms = Space("R_pairs", "S T")
S = terms.index("S")


class OrbitalPairs(Factorization):
    def __init__(self, rank):
        self.rank = rank

    def declare(self, block):
        auxiliary, orbitals, _ = block.spaces
        L, A, B = Tensor("L", [auxiliary, terms]), Tensor("A", [orbitals, terms]), Tensor("B", [orbitals, terms])
        return [L, A, B], lambda Q, p, q: L[Q, S] * (A[p, S] * B[q, S] + B[p, S] * A[q, S])

    def form(self, block):
        return Form(self.declare(block)[1], {terms: self.rank})

    def fit(self, integrals):
        (factors, rule), (auxiliary, orbitals, _) = self.declare(integrals), integrals.spaces
        Q, (a, b), J = auxiliary.index("Q"), orbitals.indices("a b"), Tensor("J", integrals.spaces)
        miss = define("miss", [Q, a, b], rule(Q, a, b) - J[Q, a, b])
        sizes = dict(zip(integrals.spaces, integrals.shape, strict=True)) | {terms: self.rank}
        plan = optimize(define("error", [], miss[Q, a, b] * miss[Q, a, b]), sizes=sizes)
        error, gradient = Executor(plan), Executor(adjoint(plan, factors))
        print(f"the gradient takes {gradient.plan.flops / plan.flops:.1f} times the error's flops")

        exact = {J: np.concatenate([part for _, part in integrals.slices()])}
        ends = np.cumsum(integrals.shape)

        def split(x):
            return dict(zip(factors, np.split(x.reshape(-1, self.rank), ends[:-1]), strict=True))

        def objective(x):
            arrays = exact | split(x)
            return float(error.run(arrays)[0]), np.concatenate(gradient.run(arrays)).ravel()

        start = 0.1 * np.random.default_rng(0).normal(size=ends[-1] * self.rank)
        found = minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 500})
        return Fit({tensor.name: array for tensor, array in split(found.x).items()})


mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
mf = scf.RHF(mol).density_fit().run()
reference = tnmpcc.MPCC(mf, tnmpcc.AVAS()).run().e_corr
for rank in 10, 36:
    energy = tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors={"vv": OrbitalPairs(rank)}).run().e_corr
    print(f"rank {rank}: {(energy - reference) * 1e6:.2f} µEh from DF")
