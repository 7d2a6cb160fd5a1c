"""The low-level equations.

The singles zero `environment_singles`. The doubles solve `doubles_source + 𝓛 t2 = Λ`, where 𝓛 applies
Fh_vv to each virtual index and -Fh_oo to each occupied one, and Λ lives on the fragment block alone.
"""

from ..algebra import define
from .dressing import Ft_oo, Ft_ov, Ft_vo, Ft_vv, Jt_vo
from .spaces import Q, a, b, c, i, j, k
from .tensors import PAIR_SYMMETRY, u

Fh_oo = define("Fh_oo", [i, j], (Ft_oo[i, j] + Ft_oo[j, i]) / 2, symmetry=[(1, 0)])
Fh_vv = define("Fh_vv", [a, b], (Ft_vv[a, b] + Ft_vv[b, a]) / 2, symmetry=[(1, 0)])

environment_singles = define("environment_singles", [i, a], Ft_vo[a, i] + u[i, k, a, c] * Ft_ov[k, c])
doubles_source = define("doubles_source", [i, j, a, b], Jt_vo[Q, a, i] * Jt_vo[Q, b, j], symmetry=PAIR_SYMMETRY)
