"""The perturbative triples correction (T), in semicanonical spin orbitals.

As for a closed shell, p runs over all orbitals and s over the two disconnected terms, so that each pair is one product.
"""

from ...algebra import Definition, Expression, define
from ..triples import first, s, second
from .tensors import OCCUPIED, P, P_o, P_v, a, b, c, e, e_o, e_v, f_ov, i, j, k, m, orbital, t1, t2, v

p = orbital.index("p")
_IN_FIRST = [(1, 0, 2, 3)]
_IN_LAST = [(0, 1, 3, 2)]
_IN_ALL = [(1, 0, 2, 3, 4, 5), (0, 2, 1, 3, 4, 5), (0, 1, 2, 4, 3, 5), (0, 1, 2, 3, 5, 4)]


def _triples(name: str, value: Expression, over: Expression | None = None) -> Definition:
    return define(name, [i, j, k, a, b, c], value, over=over, antisymmetry=_IN_ALL, keep=True)


# fmt: off
left = define(
    "left", [j, k, a, p], t2[j, k, a, e] * P_v[e, p] - v(m, a, j, k) * P_o[m, p], antisymmetry=_IN_FIRST, keep=True
)
right = define(
    "right", [p, i, b, c], v(e, i, b, c) * P_v[e, p] + t2[i, m, b, c] * P_o[m, p], antisymmetry=_IN_LAST, keep=True
)
single = define("single", [s, i, a], first[s] * t1[i, a] + second[s] * f_ov[i, a], keep=True)
double = define(
    "double",
    [s, j, k, b, c],
    first[s] * v(j, k, b, c) + second[s] * t2[j, k, b, c],
    antisymmetry=[(0, 2, 1, 3, 4), (0, 1, 2, 4, 3)],
    keep=True,
)

W = _triples("W", P(i, j, k, P(a, b, c, left[j, k, a, p] * right[p, i, b, c])))
V = _triples("V", W[i, j, k, a, b, c] + P(i, j, k, P(a, b, c, single[s, i, a] * double[s, j, k, b, c])))
Z = _triples("Z", W[i, j, k, a, b, c], over=e_o[i] + e_o[j] + e_o[k] - e_v[a] - e_v[b] - e_v[c])

triples_energy = define("triples_energy", [], V[i, j, k, a, b, c] * Z[i, j, k, a, b, c] / 36)

V_local = _triples("V_local", P(i, j, k, OCCUPIED.projector[i, m] * V[m, j, k, a, b, c]))
local_triples_energy = define("local_triples_energy", [], V_local[i, j, k, a, b, c] * Z[i, j, k, a, b, c] / 108)
