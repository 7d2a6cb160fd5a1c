"""The errors that tnmpcc raises on purpose."""


class InputError(ValueError):
    """A molecule, file or option that cannot be used. The message names the cause."""


class NetworkError(ValueError):
    """An equation that is not well formed, or an array that does not fit its tensor."""


class MemoryLimitError(InputError, MemoryError):
    """A calculation that cannot fit in `max_memory`. `needed` is the least that would do, in MB."""

    def __init__(self, message: str, needed: float = 0.0):
        super().__init__(message)
        self.needed = needed


class Diverged(ArithmeticError):
    """An iteration has left the region in which the equations make sense."""
