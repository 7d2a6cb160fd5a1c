"""The executor runs plans on arrays.

An `evaluation` binds arrays to a plan in a `workspace`, once the `guard` has passed them (see `validation`). Each plan
is lowered once, to a `program`: `lowering` turns a step into prepared calls of `operations` on `views`, as `packed`
does for packed steps, and `loops` does that for each kind of block. The `runner` runs those calls, and keeps a
`profile` of each step. The calls' kernels come from one of the `backends`, which share their work among `threads`.
`disk` holds streamed inputs, and `dask` runs the same calls on workers.

Arrays are of two `kinds`, NumPy's and PyTorch's. A device keeps `copies` of the constants, and `autograd` lets PyTorch
differentiate a plan.
"""

from .disk import DiskArray
from .evaluation import Evaluation, Executor
from .profile import StepProfile
from .workspace import Workspace

__all__ = ["DiskArray", "Evaluation", "Executor", "StepProfile", "Workspace"]
