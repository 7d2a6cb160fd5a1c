"""The densities of one fragment's own MP2 pairs. Their eigenvectors are its natural orbitals, and those of its bath."""

from ..algebra import Definition, define
from .channels import OCCUPIED, VIRTUAL
from .spaces import a, alpha, b, c, i, j, k, l, member_occupied
from .tensors import PAIR_SYMMETRY, e_o, e_v, g

p = member_occupied.index("p")
T, w_o, w_v = OCCUPIED.to_member, OCCUPIED.decays, VIRTUAL.decays


def _own_pairs(doubles: Definition) -> Definition:
    return define("t_F", [p, j, a, b], T[p, i] * doubles[i, j, a, b])


_gaps = e_o[i] + e_o[j] - e_v[a] - e_v[b]
_decays = w_o[alpha, i] * w_o[alpha, j] * w_v[alpha, a] * w_v[alpha, b]
_mp2 = define("t", [i, j, a, b], g[i, a, j, b], over=_gaps, symmetry=PAIR_SYMMETRY)
MP2_PAIRS = {
    "denominators": _own_pairs(_mp2),
    "laplace": _own_pairs(define("t", [i, j, a, b], -g[i, a, j, b] * _decays, symmetry=PAIR_SYMMETRY)),
}
"""These are a fragment's own MP2 pairs in canonical orbitals, in each form of the doubles."""

mp2_opposite_spins = define("mp2_opposite_spins", [], g[i, a, j, b] * _mp2[i, j, a, b])
mp2_energy = define("mp2_energy", [], 2 * mp2_opposite_spins[()] - g[i, b, j, a] * _mp2[i, j, a, b])
"""The whole molecule's, which a run in a domain takes from the same doubles as the densities."""
mp2_share = define("mp2_share", [], OCCUPIED.projector[i, k] * (2 * g[i, a, j, b] - g[i, b, j, a]) * _mp2[k, j, a, b])
"""This is the MP2 energy of a tile's own pairs, by which its (T) is extrapolated."""

e_F = define("ε_F", [p], T[p, i] * e_o[i])
rough_pairs = define("t_F", [p, j, a, b], T[p, i] * g[i, a, j, b], over=e_F[p] + e_o[j] - e_v[a] - e_v[b])
"""These pairs take the diagonal of f as the energies of any orbitals.

That is good enough for a bath, and its cost is only quartic.
"""


def densities(t: Definition) -> list[Definition]:
    """The occupied and the virtual one, of a fragment's pairs t[p,j,a,b]."""
    u = define("u_F", [p, j, a, b], 2 * t[p, j, a, b] - t[p, j, b, a])
    return [
        define("density_oo", [k, l], 2 * t[p, k, a, b] * u[p, l, a, b]),
        define("density_vv", [a, b], t[p, j, a, c] * u[p, j, b, c] + t[p, j, c, a] * u[p, j, c, b]),
    ]
