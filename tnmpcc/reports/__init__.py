"""What plans cost, and what equations and their orders look like."""

from .costs import CostReport

__all__ = ["CostReport"]
