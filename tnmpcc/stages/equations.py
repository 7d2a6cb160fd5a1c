"""The `equations` option: the stock working equations with some of them replaced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import networks
from ..algebra import Definition, Sizes, Tensor, substitute
from ..algebra.canonical import is_manifestly_symmetric
from ..algebra.definitions import dependencies
from ..errors import InputError
from ..executor.guard import check_formula
from ..executor.validation import unproven_symmetries
from ..networks.fragment import DRESSED

ROOTS = [
    networks.Fh_oo,
    networks.Fh_vv,
    networks.environment_singles,
    networks.doubles_source,
    networks.ccsd_singles,
    networks.ccsd_doubles,
    networks.correlation_energy,
    *(tensor for tensor in DRESSED.values() if isinstance(tensor, Definition)),
]
"""The equations that solvers ask for."""
STOCK = {x.name: x for x in dependencies(ROOTS) if isinstance(x, Definition) and x not in DRESSED}
INPUTS = [tensor for tensor in dependencies(ROOTS) if not isinstance(tensor, Definition)]


def working_equations(replacements: Any) -> dict[Tensor, Definition]:
    """What stands for each root. A replacement may use the equation that it replaces."""
    if not isinstance(replacements, Mapping | None):
        raise InputError(f"equations must be a dict from stock equations to definitions, not {replacements!r}")
    checked = dict(_checked(key, value) for key, value in (replacements or {}).items())
    roots = ROOTS
    # Outermost first, so that the inner replacements also reach into the outer ones.
    for stock in reversed(STOCK.values()):
        if stock in checked:
            roots = substitute(roots, {stock: checked[stock]})
    equations: dict[Tensor, Definition] = dict(zip(ROOTS, roots, strict=True))
    for stock in networks.Fh_oo, networks.Fh_vv, networks.doubles_source:
        if networks.t2 in dependencies([equations[stock]]):
            raise InputError(f"{stock} cannot depend on t2: the doubles are computed from it")
    if checked:
        _check_symmetries(checked, list(equations.values()))
    return equations


def _check_symmetries(replacements: Mapping[Definition, Definition], roots: list[Definition]) -> None:
    """A replacement must have the symmetries of its stock equation, and those that it declares."""
    claims = [(new, p) for stock, new in replacements.items() for p in stock.symmetries[1:]]
    claims = [claim for claim in claims if not is_manifestly_symmetric(*claim)] + unproven_symmetries(roots)
    spaces = networks.occupied, networks.virtual, networks.auxiliary
    sizes = Sizes(
        dict(zip((*spaces, networks.fragment_occupied, networks.fragment_virtual), (3, 4, 5, 2, 2), strict=True))
    )
    noise = {x: np.random.default_rng(n).uniform(1, 2, sizes.shape(x.spaces)) for n, x in enumerate(INPUTS)}
    arrays = {x: sum(array.transpose(p) for p in x.symmetries) for x, array in noise.items()}
    for definition, permutation in claims:
        check_formula(definition, permutation, arrays, sizes)


def _checked(key: Any, replacement: Any) -> tuple[Definition, Definition]:
    stock = STOCK.get(key) if isinstance(key, str) else key
    if stock not in STOCK.values():
        raise InputError(f"{key!r} is not a working equation. They are {', '.join(STOCK)}.")
    assert isinstance(stock, Definition)
    if not isinstance(replacement, Definition):
        raise InputError(f"the replacement of {stock} must be made with define(), not {replacement!r}")
    if replacement.spaces != stock.spaces:
        raise InputError(f"{replacement.whole} runs over {replacement.spaces}, but {stock} runs over {stock.spaces}")
    for tensor in dependencies([replacement]):
        if type(tensor) is Tensor and tensor not in INPUTS:
            known = ", ".join(tensor.name for tensor in INPUTS)
            raise InputError(f"{replacement} uses {tensor}, for which MPCC has no array. Its inputs are {known}.")
    return stock, replacement
