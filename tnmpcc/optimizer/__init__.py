"""From equations and sizes to a plan: what to compute, in which order, and where in memory.

`planner` is the entry point, with its `arguments`, and lists the passes; each has an example on the tensors of
`samples`. `ordering` turns the equations into a `graph` of `steps`, and `scheduling` turns that into a `plan`, whose
loops visit `blocks`, and which may pack `pairs` of indices. Every choice is made by the model of time in `prices`, for
the `problem` at hand and within an allowance of `effort`. `polynomials` states costs in the sizes of spaces, `adjoints`
differentiates a plan, and `similar` lets problems of like size share one.
"""

from .adjoints import adjoint
from .plan import Plan
from .planner import DoesNotFit, optimize
from .prices import GpuPrices

__all__ = ["DoesNotFit", "GpuPrices", "Plan", "adjoint", "optimize"]
