"""Functions that a definition applies to each entry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import NetworkError
from .spaces import Declared


class Function(Declared):
    """A function of your own for `define(..., apply=...)`.

    Args:
        name: As it is printed.
        values: Takes an array, and returns the function of each entry.
        slope: Its derivative, as another `Function` or in the manner of `values`. Only `derivative` needs it.

    Examples:
        >>> cube = Function("cube", lambda x: x**3, lambda x: 3 * x**2)
    """

    def __init__(
        self, name: str, values: Callable[[np.ndarray], Any], slope: Function | Callable[..., Any] | None = None
    ):
        if not callable(values) or not (callable(slope) or isinstance(slope, Function | None)):
            raise NetworkError(f"the function {name} and its slope must be callables on arrays, such as numpy.exp")
        self.name, self.values = name, values
        self.slope: Function | None = Function(f"{name}'", slope) if callable(slope) else slope

    def __repr__(self) -> str:
        return self.name


exp = Function("exp", np.exp)
exp.slope = exp
expm1 = Function("expm1", np.expm1, exp)
reciprocal = Function("reciprocal", np.reciprocal, lambda x: -1 / x**2)
log = Function("log", np.log, reciprocal)
sqrt = Function("sqrt", np.sqrt, lambda x: 0.5 / np.sqrt(x))
cos = Function("cos", np.cos, lambda x: -np.sin(x))
sin = Function("sin", np.sin, cos)
tanh = Function("tanh", np.tanh, lambda x: 1 - np.tanh(x) ** 2)
absolute = Function("abs", np.abs, np.sign)

STOCK: dict[str, Function] = {}
for _variable, _function in list(globals().items()):
    if isinstance(_function, Function):
        STOCK[_function.name], _function.home = _function, (__name__, _variable)


def as_function(given: Any, owner: str) -> Function | None:
    if isinstance(given, Function | None):
        return given
    for name, function in STOCK.items():
        if given is function.values or (isinstance(given, str) and given == name):
            return function
    if not callable(given):
        raise NetworkError(f"{owner} cannot apply {given!r}. Name one of {', '.join(STOCK)}, or give a Function.")
    return Function(getattr(given, "__name__", "function"), given)
