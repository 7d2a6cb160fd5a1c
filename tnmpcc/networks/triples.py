"""The perturbative triples correction (T), in semicanonical orbitals.

The index p runs over the virtual orbitals and then the occupied ones, where `P_v` and `P_o` place them. That makes the
particle and the hole term one product. In the same way, s joins the two disconnected terms.
"""

from itertools import permutations

from ..algebra import Expression, Space, Tensor, define
from .channels import OCCUPIED
from .spaces import Q, a, b, c, d, i, j, k, l, occupied, virtual
from .tensors import J_oo, J_ov, J_vv, e_o, e_v, f_ov, g, t1, t2

orbital = Space("P", "p", meaning="all orbitals, the virtual ones first")
pair = Space("S", "s", grows=False, meaning="the two disconnected terms of (T)")
m = occupied.index("m")
p = orbital.index("p")
s = pair.index("s")
P_o = Tensor("P_o", [occupied, orbital], meaning="puts the occupied orbitals among all")
P_v = Tensor("P_v", [virtual, orbital], meaning="puts the virtual orbitals among all")
first, second = (Tensor(x, [pair], meaning=f"picks the {x} disconnected term") for x in ("first", "second"))

# fmt: off
left = define("left", [i, a, b, p], J_ov[Q, i, a] * J_vv[Q, b, d] * P_v[d, p] + t2[i, l, a, b] * P_o[l, p])
right = define("right", [p, j, k, c], t2[k, j, c, d] * P_v[d, p] - J_oo[Q, l, j] * J_ov[Q, k, c] * P_o[l, p])
w = define("w", [i, j, k, a, b, c], left[i, a, b, p] * right[p, j, k, c])
W = define(
    "W",
    [i, j, k, a, b, c],
    sum((w[x[0], y[0], z[0], x[1], y[1], z[1]] for x, y, z in permutations([(i, a), (j, b), (k, c)])), Expression()),
    keep=True,  # or a short search would leave Z with thirty-six terms
)

single = define("single", [s, i, a], first[s] * t1[i, a] + second[s] * f_ov[i, a])
double = define(
    "double", [s, i, j, a, b], first[s] * g[i, a, j, b] + second[s] * t2[i, j, a, b], symmetry=[(0, 2, 1, 4, 3)]
)
V = define(
    "V",
    [i, j, k, a, b, c],
    W[i, j, k, a, b, c]
    + single[s, i, a] * double[s, j, k, b, c]
    + single[s, j, b] * double[s, i, k, a, c]
    + single[s, k, c] * double[s, i, j, a, b],
    keep=True,  # whole, it has the symmetry that its terms lack
)

cyclic = define(
    "cyclic",
    [i, j, k, a, b, c],
    W[i, j, k, a, b, c] + W[k, i, j, a, b, c] + W[j, k, i, a, b, c],
    keep=True,  # With this sum stored, Z needs three transposes in all, and not five.
)
Z = define(
    "Z",
    [i, j, k, a, b, c],
    3 * W[i, j, k, a, b, c] + cyclic[i, j, k, a, b, c] - 2 * cyclic[j, i, k, a, b, c],
    over=e_o[i] + e_o[j] + e_o[k] - e_v[a] - e_v[b] - e_v[c],
)

triples_energy = define("triples_energy", [], V[i, j, k, a, b, c] * Z[i, j, k, a, b, c] / 3)

own = OCCUPIED.projector
V_local = define(
    "V_local",
    [i, j, k, a, b, c],
    own[i, m] * V[m, j, k, a, b, c] + own[j, m] * V[i, m, k, a, b, c] + own[k, m] * V[i, j, m, a, b, c],
    symmetry=[(1, 0, 2, 4, 3, 5), (0, 2, 1, 3, 5, 4)],
    keep=True,  # its three terms give the same energy, but only their sum is the same in mirrored blocks
)
local_triples_energy = define("local_triples_energy", [], V_local[i, j, k, a, b, c] * Z[i, j, k, a, b, c] / 9)

ovvv = define("ovvv", [i, a, b, d], J_ov[Q, i, a] * J_vv[Q, b, d], keep=True)
ooov = define("ooov", [l, j, k, c], J_oo[Q, l, j] * J_ov[Q, k, c], keep=True)
w_apart = define(
    "w", [i, j, k, a, b, c], ovvv[i, a, b, d] * t2[k, j, c, d] - t2[i, l, a, b] * ooov[l, j, k, c], keep=True
)
"""This equals `w`. It is faster if `left` does not fit in memory, and has to be made again for each block."""
