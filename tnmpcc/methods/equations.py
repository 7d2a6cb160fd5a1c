"""The `equations` option: the stock working equations with some of them replaced."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .. import networks
from ..algebra import Definition, Sizes, Tensor, substitute
from ..algebra.canonical import is_manifestly_symmetric
from ..algebra.definitions import dependencies, spaces_in
from ..errors import EquationError, InputError
from ..executor import Executor
from ..executor.guard import check_formula
from ..executor.validation import unproven_symmetries
from ..factorizations.covariance import ORBITALS
from ..networks.fragment import DRESSED

ROOTS = [
    networks.Fh_oo,
    networks.Fh_vv,
    networks.environment_singles,
    networks.doubles_source,
    networks.t2_eigen,
    networks.ccsd_singles,
    networks.ccsd_doubles,
    networks.correlation_energy,
    *(tensor for tensor in DRESSED.values() if isinstance(tensor, Definition)),
]
"""The equations that solvers ask for."""
STOCK = {x.name: x for x in dependencies(ROOTS) if isinstance(x, Definition) and x not in DRESSED}
INPUTS = [tensor for tensor in dependencies(ROOTS) if not isinstance(tensor, Definition)]
EIGEN_INPUTS = networks.right_side, networks.e_o, networks.e_v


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
        _check_doubles_formula(equations)
        _check_symmetries(checked, list(equations.values()))
    return equations


def own_inputs(equations: Iterable[Definition]) -> tuple[Tensor, ...]:
    """The tensors whose arrays must come from the user."""
    return tuple(tensor for tensor in dependencies(equations) if type(tensor) is Tensor and tensor not in INPUTS)


def first_use(tensor: Tensor, equations: Iterable[Definition]) -> str:
    definitions = (x for x in dependencies(equations) if isinstance(x, Definition))
    uses = ((x, term) for x in definitions for term in x.terms + x.denominator)
    return next(f"the term {term} of {x}" for x, term in uses if any(y.tensor is tensor for y in term.factors))


def _check_doubles_formula(equations: Mapping[Tensor, Definition]) -> None:
    """It is written in other orbitals than the rest, and must be linear, since Λ comes from a linear solve."""
    formula, others = (
        equations[networks.t2_eigen],
        [x for root, x in equations.items() if root is not networks.t2_eigen],
    )
    for tensor in (tensor for tensor in dependencies(others) if tensor in EIGEN_INPUTS):
        raise EquationError(
            f"{first_use(tensor, others)} uses {tensor}, which exists only in the formula t2_eigen. Use t2 for the "
            "doubles, and Fh_oo and Fh_vv for their energies."
        )
    is_linear = {networks.right_side: True}
    for tensor in dependencies([formula]):
        if isinstance(tensor, Definition) and any(operand in is_linear for operand in tensor.operands):
            counts = [sum(x.tensor in is_linear for x in term.factors) for term in tensor.terms + tensor.denominator]
            is_linear[tensor] = not tensor.function and counts == [1] * len(tensor.terms) + [0] * len(
                tensor.denominator
            )
        elif type(tensor) is Tensor and tensor not in EIGEN_INPUTS and {x.root for x in tensor.spaces} & {*ORBITALS}:
            raise EquationError(
                f"{first_use(tensor, [formula])} uses {tensor}, but t2_eigen is in the eigenvectors of Fh, which "
                "change in every iteration. Use right_side, e_o, e_v and inputs without orbital axes."
            )
    if formula not in is_linear or not all(is_linear.values()):
        culprit = next((x for x, flag in is_linear.items() if not flag and isinstance(x, Definition)), formula)
        raise EquationError(
            f"{culprit.formula} is not linear in right_side, as a replacement of t2_eigen must be. Give each term one "
            "factor of right_side or of the stock t2_eigen, outside any denominator or function."
        )


def _check_symmetries(replacements: Mapping[Definition, Definition], roots: list[Definition]) -> None:
    """A replacement must have the symmetries of its stock equation, and those that it declares."""
    claims = [(new, p, 1) for stock, new in replacements.items() for p in stock.symmetries[1:]]
    claims = [claim for claim in claims if not is_manifestly_symmetric(*claim)]
    claims += [(definition, p, definition.signs[p]) for definition, p in unproven_symmetries(roots)]
    stock = {networks.occupied: 3, networks.virtual: 4, networks.auxiliary: 5}
    sizes = Sizes({space: stock.get(space, 2) for space in [*stock, *spaces_in(roots)]})
    inputs = [*INPUTS, *own_inputs(roots)]
    noise = {x: np.random.default_rng(n).uniform(1, 2, sizes.shape(x.spaces)) for n, x in enumerate(inputs)}
    arrays = {x: sum(sign * array.transpose(p) for p, sign in x.signs.items()) for x, array in noise.items()}
    arrays[networks.e_o] = -arrays[networks.e_o]
    for definition, permutation, sign in claims:
        check_formula(definition, permutation, sign, arrays, sizes, partial(Executor, check=False))


def _checked(key: Any, replacement: Any) -> tuple[Definition, Definition]:
    stock = STOCK.get(key) if isinstance(key, str) else key
    if stock not in STOCK.values():
        raise InputError(f"{key!r} is not a working equation. They are {', '.join(STOCK)}.")
    assert isinstance(stock, Definition)
    if not isinstance(replacement, Definition):
        raise InputError(f"the replacement of {stock} must be made with define(), not {replacement!r}")
    if replacement.spaces != stock.spaces:
        raise InputError(f"{replacement.whole} runs over {replacement.spaces}, but {stock} runs over {stock.spaces}")
    return stock, replacement
