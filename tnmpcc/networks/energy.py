"""The correlation energy."""

from ..algebra import define
from .spaces import a, b, i, j
from .tensors import f_ov, g, t1, t2, u

correlation_energy = define(
    "correlation_energy",
    [],
    2 * f_ov[i, a] * t1[i, a]
    + g[i, a, j, b] * u[i, j, a, b]
    + (2 * g[i, a, j, b] - g[i, b, j, a]) * t1[i, a] * t1[j, b],
)

opposite_spin_energy = define("opposite_spin_energy", [], g[i, a, j, b] * (t2[i, j, a, b] + t1[i, a] * t1[j, b]))
"""The share of the pairs with opposite spins."""
