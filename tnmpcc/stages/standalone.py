"""One evaluation of a network on blocks of J in given orbitals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import Any

import numpy as np

from ..algebra import Sizes, Space, Tensor
from ..chemistry.auxiliary import Metric
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import MemoryLimitError
from ..executor import Executor
from ..executor.dask.cluster import Cluster
from ..executor.dask.remote import RemoteExecutor
from ..factorizations.blocks import TENSORS
from ..networks import J_ov, t2
from ..networks.spaces import auxiliary
from ..optimizer import DoesNotFit, Plan
from ..optimizer.arguments import Phases
from ..optimizer.plan import DOUBLE
from ..optimizer.planner import optimize_best
from ..optimizer.problem import Problem
from .plans.memory import MB, held_bytes
from .plans.stage import LEAST_BULK

_SHARDED = frozenset([*TENSORS.values(), t2])


@dataclass(frozen=True)
class Once:
    name: str
    formulations: Sequence[Phases]
    sizes: Mapping[Space, int]
    large_inputs: Sequence[Tensor]
    entry_bytes: int = DOUBLE

    def plan(self, max_bytes: float, workers: int = 0) -> Plan:
        """Within so much memory, the inputs included. With workers, that is the memory of each."""
        sizes = Sizes(self.sizes)
        inputs = sum(sizes.volume(x.spaces) for x in self.large_inputs) / max(workers, 1)
        sharded = _SHARDED if workers else frozenset()
        bulky = max(sizes.volume(J_ov.spaces) / 2, LEAST_BULK) if workers else inf
        problem = Problem(
            sizes, constants=sharded, workers=workers, sharded=sharded, bulky=bulky, entry_bytes=self.entry_bytes
        )
        # Before the metric, the integrals take about as much again, in double precision.
        least = (self.entry_bytes + DOUBLE) * inputs + 3 * DOUBLE * self.sizes[auxiliary] ** 2 * (not workers)
        try:
            plan = optimize_best(self.formulations, problem, max_bytes - self.entry_bytes * inputs)[1]
        except DoesNotFit as error:
            least = max(least, self.entry_bytes * inputs + 1.1 * error.smallest.working_bytes)
        if least > max_bytes:
            needed = ceil((least + held_bytes() * (not workers)) / MB) + 10
            where = f"{needed} MB on each worker" if workers else f"max_memory={needed} MB or more"
            raise MemoryLimitError(f"{self.name} need {where}. Allow more memory, or freeze the core.", needed)
        return plan

    def plan_within(self, max_memory: float, cluster: Cluster | None) -> Plan:
        return self.plan(cluster.worker_bytes, len(cluster)) if cluster else self.plan(max_memory * MB - held_bytes())


def integrals_in(
    orbitals: WorkingOrbitals,
    coefficients: Mapping[str, np.ndarray],
    plan: Plan,
    max_memory: float,
    cluster: Cluster | None,
) -> dict[Tensor, Any]:
    """The blocks that a plan reads, in these occupied ("o") and virtual ("v") orbitals."""
    spare_bytes = max((max_memory * MB - held_bytes()) / 2, 6 * MB)
    direct = DirectIntegrals(orbitals.mol, orbitals.auxmol, Metric(orbitals.auxmol), cluster, spare_bytes)
    sides = {x: (coefficients[name[0]], coefficients[name[1]]) for name, x in TENSORS.items() if x in plan.inputs}
    return dict(zip(sides, direct.blocks(list(sides.values()), f"f{plan.entry_bytes}"), strict=True))


def evaluate(
    plan: Plan, arrays: Mapping[Tensor, Any], cluster: Cluster | None, progress: Callable[[float], None] | None = None
) -> list[np.ndarray]:
    if not cluster:
        evaluation = Executor(plan, check=False).start()
        evaluation.progress = progress
        return evaluation.advance(arrays)
    here = (tensor for tensor in plan.sharded if isinstance(arrays[tensor], np.ndarray))
    arrays = {**arrays, **{tensor: cluster.divide(arrays[tensor]) for tensor in here}}
    return RemoteExecutor(plan, arrays, cluster).run(arrays)
