"""Spin-orbital CCD with antisymmetric amplitudes. Its Λ equations and its density are derivatives of one Lagrangian."""

import numpy as np
from pyscf import gto, scf

from tnmpcc.algebra import Space, Tensor, define, derivative
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize

N = Space("N", "p q r s")
O, V = N.subspace("O", "i j k l", grows=True), N.subspace("V", "a b c d", grows=True)
(i, j, k, l), (a, b, c, d) = O.indices("i j k l"), V.indices("a b c d")
PAIRS = [(1, 0, 2, 3), (0, 1, 3, 2)]
f, v = Tensor("f", [N, N], symmetry=[(1, 0)]), Tensor("v", [N] * 4, antisymmetry=PAIRS, symmetry=[(2, 3, 0, 1)])
t, lam = (Tensor(name, [O, O, V, V], antisymmetry=PAIRS) for name in "tλ")

energy = define("E", [], v[i, j, a, b] * t[i, j, a, b] / 4)
# fmt: off
x = define(
    "x",
    [i, j, a, b],
    v[i, j, a, b] / 4 + f[b, c] * t[i, j, a, c] / 2 - f[k, j] * t[i, k, a, b] / 2
    + v[a, b, c, d] * t[i, j, c, d] / 8 + v[k, l, i, j] * t[k, l, a, b] / 8 + v[k, b, c, j] * t[i, k, a, c]
    + v[k, l, c, d] * (
        t[i, j, c, d] * t[k, l, a, b] / 16 + t[i, k, a, c] * t[j, l, b, d] / 2
        - t[i, j, a, c] * t[k, l, b, d] / 4 - t[i, k, a, b] * t[j, l, c, d] / 4
    ),
)
# fmt: on
residual = define("R", [i, j, a, b], x[i, j, a, b] - x[j, i, a, b] - x[i, j, b, a] + x[j, i, b, a], antisymmetry=PAIRS)
lagrangian = define("L", [], energy[()] + lam[i, j, a, b] * residual[i, j, a, b] / 4)
lambda_residual = define("RΛ", [i, j, a, b], 4 * derivative(lagrangian, t)[i, j, a, b])
density = derivative(lagrangian, f)

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
mf = scf.RHF(mol).run(conv_tol=1e-12)
count, C, spin = mol.nelectron, mf.mo_coeff, np.eye(2)
sizes = {N: 2 * mol.nao, O: count, V: range(count, 2 * mol.nao)}
eri = np.kron(mol.ao2mo(C, compact=False).reshape([mol.nao] * 4), np.multiply.outer(spin, spin)).transpose(0, 2, 1, 3)
e = np.repeat(mf.mo_energy, 2)
gaps = np.add.outer(-np.add.outer(e[:count], e[:count]), np.add.outer(e[count:], e[count:]))
arrays = {f: np.diag(e), v: eri - eri.transpose(0, 1, 3, 2), t: 0 * gaps, lam: 0 * gaps}

for unknown, equation in (t, residual), (lam, lambda_residual):
    executor = Executor(optimize(equation, sizes=sizes, constants=[f, v], repeats=30), arrays)
    while abs(step := executor.run(arrays)[0] / gaps).max() > 1e-10:
        arrays[unknown] = arrays[unknown] - step

e_corr, gamma = Executor(optimize([energy, density], sizes=sizes)).run(arrays)
print(f"CCD correlation energy {e_corr:.9f} Eh")
print(f"correlation's part of the dipole {-np.vdot(gamma, np.kron(C.T @ mol.intor('int1e_r')[2] @ C, spin)):.7f} au")
