"""The densities of every tile's MP2 pairs, and MP2's energy, from one slice of the doubles. The slices add up.

x runs over the tiles, and e over some of the canonical virtual orbitals, which R picks. The densities are those of
`densities`, written as sums of squares.
"""

from ..algebra import Definition, Index, define
from .channels import OCCUPIED, VIRTUAL
from .spaces import Q, a, b, i, j, k, l, stack
from .tensors import J_ov, e_o, e_v

x, p, e = stack.index("x"), OCCUPIED.member.index("p"), VIRTUAL.other.index("e")
M, R = OCCUPIED.to_tiles, VIRTUAL.rotation

J_slice = define("J_slice", [Q, j, e], J_ov[Q, j, b] * R[e, b], keep=True)
e_slice = define("ε_slice", [e], R[e, b] * e_v[b])
g = define("g", [i, j, a, e], J_ov[Q, i, a] * J_slice[Q, j, e], keep=True)
t = define("t", [i, j, a, e], g[i, j, a, e], over=e_o[i] + e_o[j] - e_v[a] - e_slice[e])


def _own_pairs(name: str, sign: int) -> Definition:
    whole = define(name, [i, j, a, e], t[i, j, a, e] + sign * t[j, i, a, e], keep=True)
    return define(f"own_{name}", [x, p, j, a, e], M[x, p, i] * whole[i, j, a, e], keep=True)


singlets, triplets = _own_pairs("singlets", 1), _own_pairs("triplets", -1)


def _density(name: str, free: list[Index], left: tuple[Index, ...], right: tuple[Index, ...]) -> Definition:
    return define(name, free, (singlets[left] * singlets[right] + 3 * triplets[left] * triplets[right]) / 2)


DENSITIES = (
    _density("densities_oo", [x, k, l], (x, p, k, a, e), (x, p, l, a, e)),
    _density("densities_vv", [x, a, b], (x, p, j, a, e), (x, p, j, b, e)),
)
mp2_energy = define("mp2_energy", [], g[i, j, a, e] * (2 * t[i, j, a, e] - t[j, i, a, e]))
