"""The environment's equations, the CCSD residual and the energy. `v` is <pq||rs>, and `w` the same once dressed."""

from ...algebra import define
from .tensors import (
    ANTISYMMETRY,
    Ft_oo,
    Ft_ov,
    Ft_vo,
    Ft_vv,
    P,
    a,
    b,
    c,
    d,
    e_o,
    e_v,
    f_ov,
    i,
    j,
    k,
    l,
    right_side,
    t1,
    t2,
    v,
)
from .tensors import dressed as w

# fmt: off
Fh_oo = define("Fh_oo", [i, j], (Ft_oo[i, j] + Ft_oo[j, i]) / 2, symmetry=[(1, 0)])
Fh_vv = define("Fh_vv", [a, b], (Ft_vv[a, b] + Ft_vv[b, a]) / 2, symmetry=[(1, 0)])

environment_singles = define("environment_singles", [i, a], Ft_vo[a, i] + t2[i, k, a, c] * Ft_ov[k, c])
doubles_source = define("doubles_source", [i, j, a, b], w(a, b, i, j), antisymmetry=ANTISYMMETRY)
t2_eigen = define(
    "t2_eigen", [i, j, a, b], right_side[i, j, a, b], over=e_v[a] + e_v[b] - e_o[i] - e_o[j], antisymmetry=ANTISYMMETRY
)

ccsd_singles = define(
    "ccsd_singles",
    [i, a],
    Ft_vo[a, i]
    + t2[i, k, a, c] * Ft_ov[k, c]
    + w(a, k, c, d) * t2[i, k, c, d] / 2
    - w(k, l, i, c) * t2[k, l, a, c] / 2,
)

ccsd_doubles = define(
    "ccsd_doubles",
    [i, j, a, b],
    w(a, b, i, j)
    + t2[i, j, c, d] * w(a, b, c, d) / 2
    + t2[k, l, a, b] * (w(k, l, i, j) + t2[i, j, c, d] * w(k, l, c, d) / 2) / 2
    + P(a, b, t2[i, j, a, c] * (Ft_vv[b, c] - t2[k, l, b, d] * w(k, l, c, d) / 2))
    - P(i, j, t2[i, k, a, b] * (Ft_oo[k, j] + t2[j, l, c, d] * w(k, l, c, d) / 2))
    + P(i, j, P(a, b, t2[i, k, a, c] * (w(k, b, c, j) + t2[j, l, b, d] * w(k, l, c, d) / 2))),
    antisymmetry=ANTISYMMETRY,
)

correlation_energy = define(
    "correlation_energy", [], f_ov[i, a] * t1[i, a] + v(i, j, a, b) * (t2[i, j, a, b] + 2 * t1[i, a] * t1[j, b]) / 4
)
energy_matrix = define(
    "energy_matrix", [i, k], f_ov[i, a] * t1[k, a] + v(i, j, a, b) * (t2[k, j, a, b] + 2 * t1[k, a] * t1[j, b]) / 4
)
