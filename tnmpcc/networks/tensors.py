"""The integrals and amplitudes that all equations start from.

The equations never rely on the symmetry of f or J, so they also hold for a non-Hermitian Hamiltonian.
"""

from ..algebra import Tensor, define
from .spaces import Q, a, auxiliary, b, i, j, occupied, virtual

PAIR_SYMMETRY = [(1, 0, 3, 2)]

f_oo = Tensor("f_oo", [occupied, occupied], symmetry=[(1, 0)])
f_ov = Tensor("f_ov", [occupied, virtual])
f_vo = define("f_vo", [a, i], f_ov[i, a])
f_vv = Tensor("f_vv", [virtual, virtual], symmetry=[(1, 0)])

J_oo = Tensor("J_oo", [auxiliary, occupied, occupied], symmetry=[(0, 2, 1)])
J_ov = Tensor("J_ov", [auxiliary, occupied, virtual])
J_vo = define("J_vo", [Q, a, i], J_ov[Q, i, a])
J_vv = Tensor("J_vv", [auxiliary, virtual, virtual], symmetry=[(0, 2, 1)])

e_o = Tensor("ε_o", [occupied])
e_v = Tensor("ε_v", [virtual])

t1 = Tensor("t1", [occupied, virtual])
t2 = Tensor("t2", [occupied, occupied, virtual, virtual], symmetry=PAIR_SYMMETRY)

u = define("u", [i, j, a, b], 2 * t2[i, j, a, b] - t2[i, j, b, a], symmetry=PAIR_SYMMETRY)
g = define("g", [i, a, j, b], J_ov[Q, i, a] * J_ov[Q, j, b], symmetry=[(2, 3, 0, 1)])
