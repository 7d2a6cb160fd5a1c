"""An equation of your own in spin orbitals, whose alpha and beta blocks are derived: the UMP2 energy of a radical."""

import numpy as np
from pyscf import gto, lib, mp

from tnmpcc.algebra import Space, SpinBlocks, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize

O, V, X = Space("O", "i j"), Space("V", "a b"), Space("X", "Q")
(i, j), (a, b), Q = O.indices("i j"), V.indices("a b"), X.index("Q")
J, e_o, e_v = Tensor("J", [X, O, V]), Tensor("e_o", [O]), Tensor("e_v", [V])
antisymmetry = [(1, 0, 2, 3), (0, 1, 3, 2)]

v = define("v", [i, j, a, b], J[Q, i, a] * J[Q, j, b] - J[Q, i, b] * J[Q, j, a], antisymmetry=antisymmetry)
t = define("t", [i, j, a, b], v[i, j, a, b], over=e_o[i] + e_o[j] - e_v[a] - e_v[b], antisymmetry=antisymmetry)
energy = define("E", [], v[i, j, a, b] * t[i, j, a, b] / 4)

spin = SpinBlocks([O, V], conserving={J: [(1, 2)]})
for block in (*spin.blocks(v).values(), *spin.blocks(energy).values()):
    print(block.formula)

mf = gto.M(atom="O 0 0 0; H 0 0 0.97", basis="cc-pvdz", spin=1, verbose=0).UHF().density_fit().run(conv_tol=1e-11)
fitted = lib.unpack_tril(np.vstack(list(mf.with_df.loop())))
sizes, arrays = {X: len(fitted)}, {}
for letter, orbitals, energies, occupations in zip("ab", mf.mo_coeff, mf.mo_energy, mf.mo_occ, strict=True):
    occ, vir = occupations > 0, occupations == 0
    sizes |= {spin.space(O, letter): occ.sum(), spin.space(V, letter): vir.sum()}
    arrays[spin.blocks(J)[2 * letter]] = orbitals[:, occ].T @ fitted @ orbitals[:, vir]
    arrays |= {spin.blocks(e_o)[letter]: energies[occ], spin.blocks(e_v)[letter]: energies[vir]}

(ours,) = Executor(optimize(spin.blocks(energy)[""], sizes=sizes)).run(arrays)
print(f"derived {ours:.9f} Eh\nPySCF   {mp.MP2(mf).run().e_corr:.9f} Eh")
