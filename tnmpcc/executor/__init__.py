"""Runs plans on arrays."""

from .disk import DiskArray
from .runner import Evaluation, Executor, StepProfile, Workspace

__all__ = ["DiskArray", "Evaluation", "Executor", "StepProfile", "Workspace"]
