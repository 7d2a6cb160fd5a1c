"""What plans cost, and what equations and their orders look like.

`breakdown` turns a plan into plain data. `costs`, `comparison`, `profiles` and `checks` arrange such data as a
`document`, which has every output format (with `figures`, `legends` and `tex`). `formulas`, `diagrams` and `source`
give LaTeX, pictures and code, which `notebooks` and a `picture` show by themselves.
"""

from .checks import CheckReport
from .comparison import Comparison
from .costs import CostReport
from .diagrams import draw
from .formulas import latex
from .notebooks import teach_display
from .profiles import ProfileReport
from .source import numpy_source

__all__ = ["CheckReport", "Comparison", "CostReport", "ProfileReport", "draw", "latex", "numpy_source"]

teach_display()
