"""Functions that a definition applies to each entry. The stock ones have slopes of every order."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..errors import NetworkError
from .spaces import Declared


class Function(Declared):
    """A function of your own for `define(..., apply=...)`.

    Args:
        name: As it is printed.
        values: Takes an array, and returns the function of each entry. On the back end "torch" it is given a tensor,
            on which NumPy's functions call PyTorch's of the same name.
        slope: Its derivative, as another `Function` or in the manner of `values`. Only derivatives need it.

    Examples:
        >>> cube = Function("cube", lambda x: x**3, lambda x: 3 * x**2)
    """

    source: str | None = None
    """The function is written as this NumPy code, with {} for the argument. Only stock functions and slopes have it."""

    def __init__(
        self, name: str, values: Callable[[np.ndarray], Any], slope: Function | Callable[..., Any] | None = None
    ):
        if not callable(values) or not (callable(slope) or isinstance(slope, Function | None)):
            raise NetworkError(f"the function {name} and its slope must be callables on arrays, such as numpy.exp")
        self.name = name
        self.values = values
        self.slope: Function | None = Function(f"{name}'", slope) if callable(slope) else slope

    def __repr__(self) -> str:
        return self.name


class _Stock(Function):
    """A stock function makes its slope when that is first asked for, so its chain of slopes has no end."""

    def __init__(self, name: str, values: Callable, source: str, make_slope: Callable[[str], Function]):
        self.name = name
        self.values = values
        self.source = source
        self._make_slope = make_slope

    @cached_property
    def slope(self) -> Function:  # type: ignore[override]
        return self._make_slope(f"{self.name}'")


def _scaled(factor: float, values: Callable, *arguments: Any) -> Any:
    return factor * values(*arguments)


def _raised(exponent: float, x: np.ndarray) -> np.ndarray:
    return x**exponent


def _power(factor: float, exponent: float, name: str) -> Function:
    values = partial(_scaled, factor, partial(_raised, exponent))
    slope = partial(_power, factor * exponent, exponent - 1)
    return _Stock(name, values, f"{factor!r} * ({{}}) ** {exponent!r}", slope)


def _wave(order: int, name: str) -> Function:
    """Return the slope of the sine of this order."""
    sign = (-1) ** (order // 2)
    wave = np.cos if order % 2 else np.sin
    return _Stock(name, partial(_scaled, sign, wave), f"{sign} * np.{wave.__name__}({{}})", partial(_wave, order + 1))


def _at_tanh(polynomial: list[float], x: np.ndarray) -> np.ndarray:
    tanh = np.tanh(x)
    value = np.zeros_like(x)
    for coefficient in polynomial:
        value = value * tanh + coefficient
    return value


def _in_tanh(polynomial: list[float], name: str) -> Function:
    """Return the slope of tanh of this order.

    The first is 1 - tanh², so each further one is a polynomial in tanh too.
    """
    slope = partial(_in_tanh, np.polymul(np.polyder(polynomial), [-1, 0, 1]).tolist())
    return _Stock(name, partial(_at_tanh, polynomial), f"np.polyval({polynomial}, np.tanh({{}}))", slope)


def _of_numpy(values: Callable, slope: Callable[[str], Function], name: str) -> Function:
    return _Stock(name, values, f"np.{values.__name__}({{}})", slope)


def _zero(name: str) -> Function:
    return _of_numpy(np.zeros_like, _zero, name)


def _exponential(name: str) -> Function:
    return exp


exp = _of_numpy(np.exp, _exponential, "exp")
expm1 = _of_numpy(np.expm1, _exponential, "expm1")
reciprocal = _of_numpy(np.reciprocal, partial(_power, -1.0, -2.0), "reciprocal")
log = _of_numpy(np.log, partial(_power, 1.0, -1.0), "log")
sqrt = _of_numpy(np.sqrt, partial(_power, 0.5, -0.5), "sqrt")
cos = _of_numpy(np.cos, partial(_wave, 2), "cos")
sin = _of_numpy(np.sin, partial(_wave, 1), "sin")
tanh = _of_numpy(np.tanh, partial(_in_tanh, [-1.0, 0.0, 1.0]), "tanh")
absolute = _of_numpy(np.abs, partial(_of_numpy, np.sign, _zero), "abs")

STOCK: dict[str, Function] = {}
for _variable, _function in list(globals().items()):
    if isinstance(_function, Function):
        STOCK[_function.name] = _function
        _function.home = (__name__, _variable)


def as_function(given: Any, owner: str) -> Function | None:
    if isinstance(given, Function | None):
        return given
    for name, function in STOCK.items():
        if given is function.values or (isinstance(given, str) and given == name):
            return function
    if not callable(given):
        raise NetworkError(f"{owner} cannot apply {given!r}. Name one of {', '.join(STOCK)}, or give a Function.")
    return Function(getattr(given, "__name__", "function"), given)
