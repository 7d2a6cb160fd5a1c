"""The correlation energy."""

from ..algebra import define
from .spaces import a, b, i, j
from .tensors import f_ov, g, t1, u

correlation_energy = define(
    "correlation_energy",
    [],
    2 * f_ov[i, a] * t1[i, a]
    + g[i, a, j, b] * u[i, j, a, b]
    + (2 * g[i, a, j, b] - g[i, b, j, a]) * t1[i, a] * t1[j, b],
)
