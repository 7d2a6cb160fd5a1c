"""The densities of a fragment's own MP2 pairs, in canonical orbitals. Their eigenvectors are its natural orbitals."""

from ..algebra import Definition, Tensor, define
from .spaces import I, a, alpha, b, c, fragment_occupied, i, j, k, l, occupied, quadrature, virtual
from .tensors import PAIR_SYMMETRY, e_o, e_v, g

to_fragment = Tensor("R_F", [fragment_occupied, occupied])
decay_o, decay_v = Tensor("w_o", [quadrature, occupied]), Tensor("w_v", [quadrature, virtual])

_decays = decay_o[alpha, i] * decay_o[alpha, j] * decay_v[alpha, a] * decay_v[alpha, b]
MP2_DOUBLES = (
    define("t", [i, j, a, b], g[i, a, j, b], over=e_o[i] + e_o[j] - e_v[a] - e_v[b], symmetry=PAIR_SYMMETRY),
    define("t", [i, j, a, b], -g[i, a, j, b] * _decays, symmetry=PAIR_SYMMETRY),
)
"""With denominators, and as a Laplace sum."""


def own_pairs(doubles: Definition) -> Definition:
    return define("t_F", [I, j, a, b], to_fragment[I, i] * doubles[i, j, a, b])


def densities(t: Definition) -> list[Definition]:
    """The occupied and the virtual one, of doubles t[I,j,a,b]."""
    u = define("u_F", [I, j, a, b], 2 * t[I, j, a, b] - t[I, j, b, a])
    return [
        define("density_oo", [k, l], 2 * t[I, k, a, b] * u[I, l, a, b]),
        define("density_vv", [a, b], t[I, j, a, c] * u[I, j, b, c] + t[I, j, c, a] * u[I, j, c, b]),
    ]
