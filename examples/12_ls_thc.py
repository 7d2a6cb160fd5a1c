"""Least-squares tensor hypercontraction on one grid: (pq|rs) ≈ X[p,S] X[q,S] Z[S,T] X[r,T] X[s,T]."""

import numpy as np
from pyscf import dft, gto, scf
from scipy.linalg import lapack, pinvh

import tnmpcc
from tnmpcc.algebra import Space, Tensor
from tnmpcc.factorizations import Fit, Form, JointFactorization
from tnmpcc.networks import occupied, virtual


class LSTHC(JointFactorization):
    def __init__(self, points):
        self.points, self.grid = points, Space("R", "S T", meaning="grid points")
        self.X = {occupied: Tensor("X_o", [occupied, self.grid]), virtual: Tensor("X_v", [virtual, self.grid])}
        self.Z = Tensor("Z", [self.grid, self.grid], symmetry=[(1, 0)])

    def four_index_form(self, blocks):
        S, T = self.grid.indices("S T")

        def pair(p, q, point):
            return self.X[p.space.root][p, point] * self.X[q.space.root][q, point]

        return Form(lambda p, q, r, s: pair(p, q, S) * self.Z[S, T] * pair(r, s, T), {self.grid: self.points})

    def fit_together(self, blocks):
        mol = blocks["ov"].mol
        grid = dft.Grids(mol).set(level=0).build()
        functions = mol.eval_gto("GTOval", grid.coords) * abs(grid.weights[:, None]) ** 0.25
        values = functions @ np.hstack(blocks["ov"].orbitals)
        chosen = lapack.dpstrf((values @ values.T) ** 2)[1][: self.points] - 1  # by pivoted Cholesky
        X = {side: (functions[chosen] @ x).T for side, x in zip("ov", blocks["ov"].orbitals, strict=True)}
        overlaps = 0
        for (left, right), block in blocks.items():
            rows = [(J @ X[right] * X[left]).sum(axis=1) for _, J in block.slices()]
            overlaps += np.concatenate(rows) * (1 if left == right else 2)
        half = overlaps @ pinvh((values[chosen] @ values[chosen].T) ** 2)
        return Fit({"X_o": X["o"], "X_v": X["v"], "Z": half.T @ half})


if __name__ == "__main__":
    mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
    mf = scf.RHF(mol).density_fit().run(conv_tol=1e-11)
    exact = tnmpcc.MPCC(mf, tnmpcc.AVAS()).run().e_corr
    print("points  error of MPCC / µEh")
    for points in 60, 90:
        cc = tnmpcc.MPCC(
            mf, tnmpcc.AVAS(), factors=LSTHC(points), factor_stages=["environment", "downfolding", "energy"]
        ).run()
        print(f"{points:6}  {(cc.e_corr - exact) * 1e6:.2f}")
