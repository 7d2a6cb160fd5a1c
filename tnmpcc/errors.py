"""The errors that tnmpcc raises on purpose, and its warnings."""

import inspect
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A molecule, file or option that cannot be used. The message names the cause and the remedy.

    If one species of a reaction or an interaction has failed, `finished` lists the `Energy` of each other one.
    """

    finished: Sequence[Any] = ()


class NetworkError(ValueError):
    """An equation that is not well formed, or an array that does not fit its tensor."""


class EquationError(NetworkError, InputError):
    """An equation or an array of the user's that a calculation cannot use. Either of its bases catches it."""


class MemoryLimitError(InputError, MemoryError):
    """A calculation that cannot fit in `max_memory`. It is raised before the integrals are computed.

    Attributes:
        needed (float): A `max_memory` that would do, in MB.
    """

    def __init__(self, message: str, needed: float = 0.0):
        super().__init__(message)
        self.needed = needed


class DiskError(InputError, OSError):
    """A directory that is missing, or has no room for a file. Either of its bases catches it."""

    def __init__(self, message: str, number: int | None = None):
        super().__init__(message)
        self.errno = number

    def __str__(self) -> str:
        return str(self.args[0])


class ConvergenceError(InputError, RuntimeError):
    """What was asked for needs a result that has not converged. Either of its bases catches it."""


class Diverged(ArithmeticError):
    """An iteration has left the region in which the equations make sense."""


def warn_caller(message: str) -> None:
    """Give a warning that points at the user's own line of code."""
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("tnmpcc.", "pyscf.", "functools", "contextlib")):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=depth)


@contextmanager
def flags_as_arguments() -> Iterator[None]:
    """Explain the command's flags in the errors of a Python function that shares its checks with the command."""
    try:
        yield
    except InputError as error:
        if not re.search(r"(^| )--[a-z]", str(error)):
            raise
        raise InputError(f"{error} In Python, each flag is the argument of the same name.") from None
