"""The densities of each fragment's own MP2 pairs, doubled so that a closed shell gets its usual occupations.

x runs over the fragments or the tiles, and p over the occupied orbitals of one, which T picks and weighs.
"""

from ...algebra import Definition, define
from ..spaces import Q, alpha, stack
from .tensors import OCCUPIED, VIRTUAL, J_ov, a, b, c, e_o, e_v, i, j, k, l, v

x = stack.index("x")
p = OCCUPIED.member.index("p")
T = OCCUPIED.to_members
w_o = OCCUPIED.decays
w_v = VIRTUAL.decays
_OWN = [x, p, j, a, b]
_IN_OCCUPIED = [(1, 0, 2, 3)]
_IN_VIRTUALS = [(0, 1, 2, 4, 3)]

# Only the occupied indices are ever swapped, so that a plan can take the doubles one slice of a and b at a time.
g = define("g", [i, j, a, b], J_ov[Q, i, a] * J_ov[Q, j, b], keep=True)
w = define("v", [i, j, a, b], g[i, j, a, b] - g[j, i, a, b], antisymmetry=_IN_OCCUPIED, keep=True)
t = define("t", [i, j, a, b], w[i, j, a, b], over=e_o[i] + e_o[j] - e_v[a] - e_v[b], antisymmetry=_IN_OCCUPIED)
"""These are MP2's doubles in semicanonical orbitals."""

mp2_energy = define("mp2_energy", [], w[i, j, a, b] * t[i, j, a, b] / 4)
mp2_share = define("mp2_share", [], OCCUPIED.projector[i, k] * w[i, j, a, b] * t[k, j, a, b] / 4)


def _densities(t: Definition) -> list[Definition]:
    """Return the occupied and the virtual density of the fragments' own pairs t[x,p,j,a,b]."""
    return [
        define("density_oo", [x, k, l], t[x, p, k, a, b] * t[x, p, l, a, b]),
        define("density_vv", [x, a, b], t[x, p, j, a, c] * t[x, p, j, b, c]),
    ]


_decays = w_o[alpha, i] * w_o[alpha, j] * w_v[alpha, a] * w_v[alpha, b]
_pairs = define("t_F", _OWN, T[x, p, i] * t[i, j, a, b], keep=True)
_laplace_pairs = define("t_F", _OWN, -T[x, p, i] * v(i, j, a, b) * _decays, antisymmetry=_IN_VIRTUALS, keep=True)
MP2_DENSITIES = {"denominators": _densities(_pairs), "laplace": _densities(_laplace_pairs)}
"""Each form of the doubles has its densities here."""

e_F = define("ε_F", [x, p], T[x, p, i] * e_o[i])
_rough_gaps = e_F[x, p] + e_o[j] - e_v[a] - e_v[b]
_rough_pairs = define("t_F", _OWN, T[x, p, i] * v(i, j, a, b), over=_rough_gaps, antisymmetry=_IN_VIRTUALS)
ROUGH_DENSITIES = _densities(_rough_pairs)
"""These take the diagonal of f as the energies of any orbitals. That is good enough for a bath."""
