"""What plans cost, and what equations and their orders look like."""

from .checks import CheckReport
from .comparison import Comparison
from .costs import CostReport
from .diagrams import draw
from .formulas import latex
from .profiles import ProfileReport
from .source import numpy_source

__all__ = ["CheckReport", "Comparison", "CostReport", "ProfileReport", "draw", "latex", "numpy_source"]
