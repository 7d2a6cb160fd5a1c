"""The auxiliary factor of vv from a quadrature, in cubic time and with no three-centre integral.

On a grid, (P|ab) is the sum of weight[g] (P|r_g) φ[g,a] φ[g,b], where (P|r) is the potential of an auxiliary function.
That is a CP tensor already, so its overlaps with the products that are being fitted need only matrices.
"""

from __future__ import annotations

import numpy as np

from ...algebra import Sizes, Space, Tensor, define
from ...chemistry.grid import grid_blocks
from ...executor import Executor
from ...networks.spaces import Q, a, auxiliary, b, virtual
from ...optimizer.planner import optimize_best
from ...optimizer.problem import Problem
from ..blocks import Integrals
from .pivoting import whitener

POINTS_PER_RANK = 8
LEAST_POINTS = 10_000
RIDGE = 1e-10

_GRID = Space("G", "g")
_RANK = Space("R", "S")
g = _GRID.index("g")
S = _RANK.index("S")
potential = Tensor("W", [auxiliary, _GRID])
values = Tensor("φ", [_GRID, virtual])
factor = Tensor("C", [virtual, _RANK])
overlaps = define("overlaps", [Q, S], potential[Q, g] * values[g, a] * values[g, b] * factor[a, S] * factor[b, S])


def auxiliary_factor(integrals: Integrals, orbital_factor: np.ndarray) -> np.ndarray:
    """Return the auxiliary factor that fits best with this orbital factor."""
    direct = integrals.direct
    size = integrals.shape[1]
    rank = orbital_factor.shape[1]
    assert direct
    count = int(direct.auxmol.nao)
    total = np.zeros((count, rank))
    executors = {}
    for positions, weights, functions in grid_blocks(integrals.mol, max(POINTS_PER_RANK * rank, LEAST_POINTS)):
        if len(weights) not in executors:
            sizes = {auxiliary: count, virtual: size, _RANK: rank, _GRID: len(weights)}
            _, plan = optimize_best([[overlaps]], Problem(Sizes(sizes), entry_bytes=integrals.precision))
            executors = {len(weights): Executor(plan, check=False)}
        arrays = {potential: direct.potentials(positions) * weights, values: functions @ integrals.orbitals[0]}
        total += executors[len(weights)].run({**arrays, factor: orbital_factor})[0]
    executors.clear()
    inverse_root = whitener(np.square(orbital_factor.T @ orbital_factor), RIDGE)
    return direct.fitted(total) @ inverse_root.T @ inverse_root
