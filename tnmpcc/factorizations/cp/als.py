"""Alternating least squares for J[Q,p,q] ≈ aux[Q,S] left[p,S] right[q,S], with its contractions run as plans."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ...algebra import Definition, Sizes, Space, Tensor, define
from ...errors import MemoryLimitError
from ...executor import Executor, Workspace
from ...executor.dask.cluster import ShardedArray
from ...executor.dask.remote import RemoteExecutor
from ...executor.evaluation import BaseExecutor
from ...optimizer import DoesNotFit
from ...optimizer.planner import optimize_best
from ...optimizer.problem import Problem
from ..blocks import Integrals
from .pivoting import whitener

DAMPING = 1.0
"""A shared factor takes this part of a step at first. The part is halved whenever the error would rise."""
SMALLEST_DAMPING = 0.05
RIDGE = 1e-8
"""This holds an orbital factor to its last value in the directions that the integrals leave open."""
SLICE_BYTES = 30e6, 400e6
"""Slices take at least and at most this memory. Between the two, half a Khatri-Rao matrix is allowed."""


class Sweep(NamedTuple):
    """Orbital factors with unit columns, and the auxiliary factor that is best for them."""

    aux: np.ndarray
    left: np.ndarray
    right: np.ndarray
    error: float
    """This is the relative error in the Frobenius norm."""
    left_target: np.ndarray
    """The equations for the next left factor have this right side."""


class Equations:
    """The equations of one sweep of alternating least squares over a block of integrals."""

    def __init__(self, J: Tensor):
        self.rank = Space("R", "S T U")
        S, T, U = self.rank.indices("S T U")
        Q, p, q = J.whole.indices
        self.aux, self.left, self.right = (
            Tensor(name, [x.space, self.rank]) for name, x in zip("LAB", (Q, p, q), strict=True)
        )
        self.whitener = Tensor("W", [self.rank, self.rank])
        # Row Q of the new auxiliary factor needs only block Q of J, so one pass serves two updates.
        half = define("half", [Q, p, S], J[Q, p, q] * self.right[q, S])
        whitened = define("whitened", [Q, T], half[Q, p, U] * self.left[p, U] * self.whitener[T, U])
        self.new_aux = define("new_aux", [Q, S], whitened[Q, T] * self.whitener[T, S])
        self.captured = define("captured", [], whitened[Q, T] * whitened[Q, T])
        self.left_target = define("left_target", [p, S], half[Q, p, S] * self.new_aux[Q, S])
        self.right_target = define("right_target", [q, S], J[Q, p, q] * self.aux[Q, S] * self.left[p, S])


class ALS:
    """The sweeps for one block at one rank."""

    def __init__(self, integrals: Integrals, rank: int):
        self._integrals = integrals
        self._equations = Equations(integrals.tensor)
        self._sizes = dict(zip((*integrals.spaces, self._equations.rank), (*integrals.shape, rank), strict=True))
        self._workspace = Workspace()
        self._damping = DAMPING

    @cached_property
    def _first_pass(self) -> BaseExecutor:
        return self._executor([self._equations.new_aux, self._equations.captured, self._equations.left_target])

    @cached_property
    def _second_pass(self) -> BaseExecutor:
        return self._executor([self._equations.right_target])

    def _executor(self, outputs: list[Definition]) -> BaseExecutor:
        integrals = self._integrals
        rank = self._sizes[self._equations.rank]
        khatri_rao = 8 * rank * integrals.shape[1] * integrals.shape[2]
        factors = 8 * rank * sum(integrals.shape)
        source = integrals.stored
        tensors = frozenset([integrals.tensor])
        cluster = source.cluster if isinstance(source, ShardedArray) else None
        problem = Problem(Sizes(self._sizes), constants=tensors, repeats=5, hoist_exponent=-1)
        if cluster:
            problem = replace(problem, workers=len(cluster), sharded=tensors)
        if not isinstance(source, np.ndarray):
            problem = replace(problem, streamed=tensors)
        room = cluster.worker_bytes - 8 * prod(integrals.shape) / len(cluster) if cluster else integrals.max_bytes
        spare = room - 3 * 8 * rank**2 - 3 * factors
        try:
            _, plan = optimize_best(
                [[outputs]], problem, min(np.clip(khatri_rao / 2, *SLICE_BYTES) + 4 * factors, spare)
            )
        except DoesNotFit as error:
            plan = error.smallest
            if plan.working_bytes > spare:
                more = (plan.working_bytes - spare) / 1e6
                raise MemoryLimitError(f"the CP fit at rank {rank} needs {more:.0f} MB more memory") from None
        constants = {integrals.tensor: source}
        return (
            RemoteExecutor(plan, constants, cluster)
            if cluster
            else Executor(plan, constants, workspace=self._workspace, check=False)
        )

    def start(self, left: np.ndarray, right: np.ndarray) -> Sweep:
        equations = self._equations
        integrals = self._integrals
        left = _normalized(left)
        right = left if integrals.symmetric else _normalized(right)
        arrays = {equations.left: left, equations.right: right, equations.whitener: whitener(_gram(left, right))}
        aux, captured, target = self._first_pass.run(arrays)
        return Sweep(aux, left, right, _relative_error(integrals, float(captured)), target)

    def sweep(self, state: Sweep) -> Sweep:
        """Return the next state, or the same one if no step lowers the error."""
        left = _solve(state.left_target, state.left, state.aux, state.right)
        if not self._integrals.symmetric:
            equations = self._equations
            arrays = {equations.aux: state.aux, equations.left: left}
            right = _solve(self._second_pass.run(arrays)[0], state.right, state.aux, left)
            return min(state, self.start(left, right), key=lambda x: x.error)
        while self._damping >= SMALLEST_DAMPING:
            shared = state.left + self._damping * (left - state.left)
            if (new := self.start(shared, shared)).error < state.error:
                return new
            self._damping /= 2
        return state

    def error_of(self, aux: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
        """Return the relative error of factors as they are."""
        equations = self._equations
        integrals = self._integrals
        (target,) = self._second_pass.run({equations.aux: aux, equations.left: left})
        return _relative_error(
            integrals, float(2 * np.vdot(target, right) - np.vdot(_gram(aux, left), right.T @ right))
        )


def _relative_error(integrals: Integrals, captured: float) -> float:
    return float(np.sqrt(max(1 - captured / integrals.squared_norm, 0.0))) if integrals.squared_norm else 0.0


def _normalized(factor: np.ndarray) -> np.ndarray:
    return factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-150)


def _gram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    gram = first.T @ first
    gram *= gram if first is second else second.T @ second
    return gram


def _solve(target: np.ndarray, old: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the factor that fits best with the two others fixed, regularized towards its old value."""
    gram = _gram(first, second)
    residual = target - old @ gram
    inverse_root = whitener(gram, RIDGE)
    return old + residual @ inverse_root.T @ inverse_root
