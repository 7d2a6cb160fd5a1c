"""The local energy, in which a fragment counts only the pairs of its own occupied orbitals.

The correlation energy is the trace of `energy_matrix`. A fragment gains W times that matrix over what MP2 has there.
"""

from ..algebra import Definition, define
from ..algebra.spaces import fresh_indices
from .channels import Side
from .spaces import a, b, i, j, k
from .tensors import f_ov, g, t1, t2, u

energy_matrix = define(
    "energy_matrix",
    [i, k],
    2 * f_ov[i, a] * t1[k, a]
    + g[i, a, j, b] * u[k, j, a, b]
    + (2 * g[i, a, j, b] - g[i, b, j, a]) * t1[k, a] * t1[j, b],
)

opposite_spin_matrix = define("opposite_spin_matrix", [i, k], g[i, a, j, b] * (t2[k, j, a, b] + t1[k, a] * t1[j, b]))


def local_share(name: str, matrix: Definition, occupied: Side) -> Definition:
    """Return the trace of W times a matrix, orbital by orbital. It needs only the rows of the fragments."""
    I, K = fresh_indices([occupied.fragments] * 2)
    return define(name, [I], occupied.projector[I, K] * matrix[I, K])
