"""The exit statuses of the command."""

from __future__ import annotations

from ..errors import ConvergenceError

CONVERGED = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
UNEXPECTED = 3
INTERRUPTED = 130
READER_GONE = 141


def status_of(error: Exception) -> int:
    """Return the status for an error that was raised on purpose."""
    return NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT
