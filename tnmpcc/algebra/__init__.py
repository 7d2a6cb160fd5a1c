"""Symbolic tensor networks: what an equation says, apart from how it is evaluated.

`spaces` have indices; tensors with indices make `expressions`; `definitions` give those a name. `substitution` and
`linearization` make new equations from old, and `canonical` tells when two networks are the same.
"""

from .definitions import Definition, define
from .expressions import Access, Expression, Tensor, delta
from .spaces import Index, Sizes, Space
from .substitution import Rule, restrict, substitute

__all__ = [
    "Access",
    "Definition",
    "Expression",
    "Index",
    "Rule",
    "Sizes",
    "Space",
    "Tensor",
    "define",
    "delta",
    "restrict",
    "substitute",
]
