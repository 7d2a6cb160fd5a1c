"""A factorization fitted by an optimizer of PyTorch's. The plan of its error is one node in autograd.

J[Q,a,b] ≈ L[Q,S] A[a,S] A[b,S], on a GPU if there is one. This needs PyTorch.
"""

import numpy as np
import torch
from pyscf import gto, scf

import tnmpcc
from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.factorizations import Factorization, Fit, Form
from tnmpcc.optimizer import optimize

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
terms = Space("R_torch", "S T")
S = terms.index("S")


class FittedByTorch(Factorization):
    def __init__(self, rank):
        self.rank = rank

    def declare(self, block):
        auxiliary, orbitals, _ = block.spaces
        L = Tensor("L", [auxiliary, terms])
        A = Tensor("A", [orbitals, terms])
        return [L, A], lambda Q, p, q: L[Q, S] * A[p, S] * A[q, S]

    def form(self, block):
        return Form(self.declare(block)[1], {terms: self.rank})

    def fit(self, integrals):
        factors, rule = self.declare(integrals)
        auxiliary, orbitals, _ = integrals.spaces
        Q = auxiliary.index("Q")
        a, b = orbitals.indices("a b")
        J = Tensor("J", integrals.spaces)
        miss = define("miss", [Q, a, b], rule(Q, a, b) - J[Q, a, b])
        sizes = dict(zip(integrals.spaces, integrals.shape, strict=True)) | {terms: self.rank}
        plan = optimize(define("error", [], miss[Q, a, b] * miss[Q, a, b]), sizes=sizes, constants=[J])
        error = Executor(plan, {J: np.concatenate([part for _, part in integrals.slices()])})

        torch.manual_seed(0)
        arrays = {}
        for factor in factors:
            start = 0.1 * torch.randn(sizes[factor.spaces[0]], self.rank, dtype=torch.float64, device=DEVICE)
            arrays[factor] = start.requires_grad_()
        optimizer = torch.optim.LBFGS(arrays.values(), max_iter=500, history_size=10, line_search_fn="strong_wolfe")

        def loss():
            optimizer.zero_grad()
            (value,) = error.run(arrays)
            value.backward()
            return value

        optimizer.step(loss)
        return Fit({factor.name: array.numpy(force=True) for factor, array in arrays.items()})


mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
mf = scf.RHF(mol).density_fit().run()
reference = tnmpcc.MPCC(mf, tnmpcc.AVAS()).run().e_corr
for rank in 10, 40:
    energy = tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors={"vv": FittedByTorch(rank)}).run().e_corr
    print(f"rank {rank}: {(energy - reference) * 1e6:.2f} µEh from DF")
