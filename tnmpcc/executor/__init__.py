"""Runs plans on arrays."""

from .disk import DiskArray
from .runner import Evaluation, Executor, Workspace
from .stepper import StepProfile

__all__ = ["DiskArray", "Evaluation", "Executor", "StepProfile", "Workspace"]
