"""The densities of one fragment's own MP2 pairs, doubled so that a closed shell gets its usual occupations."""

from ...algebra import Definition, define
from ..spaces import alpha
from .tensors import ANTISYMMETRY, OCCUPIED, VIRTUAL, a, b, c, e_o, e_v, i, j, k, l, v

p = OCCUPIED.member.index("p")
T, w_o, w_v = OCCUPIED.to_member, OCCUPIED.decays, VIRTUAL.decays
_IN_VIRTUALS = [(0, 1, 3, 2)]


def _own_pairs(doubles: Definition) -> Definition:
    return define("t_F", [p, j, a, b], T[p, i] * doubles[i, j, a, b], antisymmetry=_IN_VIRTUALS)


_gaps = e_o[i] + e_o[j] - e_v[a] - e_v[b]
_decays = w_o[alpha, i] * w_o[alpha, j] * w_v[alpha, a] * w_v[alpha, b]
_mp2 = define("t", [i, j, a, b], v(i, j, a, b), over=_gaps, antisymmetry=ANTISYMMETRY)
MP2_PAIRS = {
    "denominators": _own_pairs(_mp2),
    "laplace": _own_pairs(define("t", [i, j, a, b], -v(i, j, a, b) * _decays, antisymmetry=ANTISYMMETRY)),
}
"""These are a fragment's own MP2 pairs in semicanonical orbitals, in each form of the doubles."""

mp2_energy = define("mp2_energy", [], v(i, j, a, b) * _mp2[i, j, a, b] / 4)
mp2_share = define("mp2_share", [], OCCUPIED.projector[i, k] * v(i, j, a, b) * _mp2[k, j, a, b] / 4)

e_F = define("ε_F", [p], T[p, i] * e_o[i])
rough_pairs = define(
    "t_F", [p, j, a, b], T[p, i] * v(i, j, a, b), over=e_F[p] + e_o[j] - e_v[a] - e_v[b], antisymmetry=_IN_VIRTUALS
)
"""These pairs take the diagonal of f as the energies of any orbitals."""


def densities(t: Definition) -> list[Definition]:
    """The occupied and the virtual one, of a fragment's pairs t[p,j,a,b]."""
    return [
        define("density_oo", [k, l], t[p, k, a, b] * t[p, l, a, b]),
        define("density_vv", [a, b], t[p, j, a, c] * t[p, j, b, c]),
    ]
