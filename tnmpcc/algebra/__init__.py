"""Symbolic tensor networks: what an equation says, apart from how it is evaluated.

`spaces` have indices; tensors, which `permutations` may leave unchanged, make `expressions`; `definitions` give those a
name, and may apply `functions`. `substitution`, `linearization`, `differentiation`, `stacking`, `traces` and `spin`
integration make new equations from old, and `canonical` tells when two networks are the same.
"""

from .definitions import Definition, define
from .differentiation import derivative
from .expressions import Access, Expression, Tensor, delta
from .functions import Function
from .spaces import Index, Sizes, Space
from .spin import SpinBlocks
from .substitution import Rule, restrict, substitute

__all__ = [
    "Access",
    "Definition",
    "Expression",
    "Function",
    "Index",
    "Rule",
    "Sizes",
    "Space",
    "SpinBlocks",
    "Tensor",
    "define",
    "delta",
    "derivative",
    "restrict",
    "substitute",
]
