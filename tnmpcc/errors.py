"""The errors that tnmpcc raises on purpose."""


class InputError(ValueError):
    """A molecule, file or option that cannot be used. The message names the cause."""


class NetworkError(ValueError):
    """An equation that is not well formed, or an array that does not fit its tensor."""
