"""Runs plans on arrays.

The `runner` binds arrays to a plan, once the `guard` has passed them (see `validation`). The `stepper` finds each
step's part of each array and calls a kernel: `entrywise`, or `products` on `blas`, each on its `threads`. For large
steps those turn to the `compiled` kernels, on which a `reduction` runs whole blocks in each thread. `small_steps`
go straight to NumPy. `disk` holds streamed inputs, and `dask` runs the same steps on a cluster.
"""

from .disk import DiskArray
from .runner import Evaluation, Executor, Workspace
from .stepper import StepProfile

__all__ = ["DiskArray", "Evaluation", "Executor", "StepProfile", "Workspace"]
