"""The closed-shell CCSD residual on the dressed Hamiltonian. It serves downfolding and the fragment problem."""

from ..algebra import define
from .dressing import Ft_oo, Ft_ov, Ft_vo, Ft_vv, Jt_oo, Jt_vo, Jt_vv
from .spaces import Q, a, b, c, d, i, j, k, l
from .tensors import PAIR_SYMMETRY, J_ov, g, t2, u

# fmt: off
M = define("M", [Q, i, a], u[i, k, a, c] * J_ov[Q, k, c])

ccsd_singles = define(
    "ccsd_singles",
    [i, a],
    Ft_vo[a, i]
    + u[i, k, a, c] * Ft_ov[k, c]
    + Jt_vv[Q, a, c] * M[Q, i, c]
    - Jt_oo[Q, k, i] * M[Q, k, a],
)

G = define("G", [Q, i, a], Jt_vo[Q, a, i] + M[Q, i, a])
K = define("K", [i, k, a, c], Jt_oo[Q, k, i] * Jt_vv[Q, a, c])
C = define("C", [i, j, a, b], t2[j, k, c, b] * (K[i, k, a, c] - t2[i, l, d, a] * g[k, d, l, c] / 2))

unpaired = define(
    "unpaired",
    [i, j, a, b],
    - C[i, j, a, b] / 2
    - C[j, i, a, b]
    - u[j, k, b, c] * (K[i, k, a, c] + u[i, l, a, d] * g[k, d, l, c] / 2) / 2
    + t2[i, j, a, c] * (Ft_vv[b, c] - M[Q, k, b] * J_ov[Q, k, c])
    - t2[i, k, a, b] * (Ft_oo[k, j] + J_ov[Q, k, c] * M[Q, j, c]),
)

ccsd_doubles = define(
    "ccsd_doubles",
    [i, j, a, b],
    G[Q, i, a] * G[Q, j, b]
    + t2[i, j, c, d] * Jt_vv[Q, a, c] * Jt_vv[Q, b, d]
    + t2[k, l, a, b] * (Jt_oo[Q, k, i] * Jt_oo[Q, l, j] + t2[i, j, c, d] * g[k, c, l, d])
    + unpaired[i, j, a, b]
    + unpaired[j, i, b, a],
    symmetry=PAIR_SYMMETRY,
)
