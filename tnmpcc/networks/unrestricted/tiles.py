"""The densities of every tile x, and MP2's energy, from the slice of the doubles that R picks. The slices add up."""

from ...algebra import define
from ..spaces import Q, stack
from .tensors import OCCUPIED, VIRTUAL, J_ov, a, b, e_o, e_v, i, j, k, l

x, p, e = stack.index("x"), OCCUPIED.member.index("p"), VIRTUAL.other.index("e")
M, R = OCCUPIED.to_tiles, VIRTUAL.rotation

J_slice = define("J_slice", [Q, j, e], J_ov[Q, j, b] * R[e, b], keep=True)
e_slice = define("ε_slice", [e], R[e, b] * e_v[b])
g = define("g", [i, j, a, e], J_ov[Q, i, a] * J_slice[Q, j, e], keep=True)
v = define("v", [i, j, a, e], g[i, j, a, e] - g[j, i, a, e], antisymmetry=[(1, 0, 2, 3)], keep=True)
t = define("t", [i, j, a, e], v[i, j, a, e], over=e_o[i] + e_o[j] - e_v[a] - e_slice[e], antisymmetry=[(1, 0, 2, 3)])
own = define("own_pairs", [x, p, j, a, e], M[x, p, i] * t[i, j, a, e], keep=True)

DENSITIES = (
    define("densities_oo", [x, k, l], own[x, p, k, a, e] * own[x, p, l, a, e]),
    define("densities_vv", [x, a, b], own[x, p, j, a, e] * own[x, p, j, b, e]),
)
mp2_energy = define("mp2_energy", [], v[i, j, a, e] * t[i, j, a, e] / 4)
