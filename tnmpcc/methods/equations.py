"""The options `method` and `equations`: a user's own declarations, checked before anything is computed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..algebra import Definition, Sizes, Space, Tensor, substitute
from ..algebra.canonical import is_manifestly_symmetric
from ..algebra.definitions import dependencies, spaces_in
from ..algebra.permutations import Permutation
from ..algebra.spaces import fresh_indices
from ..algebra.traces import opened
from ..errors import EquationError, InputError, NetworkError
from ..executor import Executor
from ..executor.guard import check_formula
from ..executor.validation import unproven_symmetries
from ..networks.channels import Channel
from ..optimizer import optimize
from .closed_shell import CCSD
from .formulator import together
from .iterations import ITERATIONS
from .method import Doubles, Method, Singles, Stage
from .open_shell import UCCSD, by_spin

Claim = tuple[Definition, Permutation, int]
"""A claim says that a permutation of a definition's axes multiplies the definition by a sign."""


_stock_by_spin = cache(partial(by_spin, UCCSD))


def working_method(method: Any, replacements: Any, *, is_open: bool = False) -> Method:
    """Return the method that the solvers run: the `declared_method`, and for an open shell its spin blocks."""
    declared = declared_method(method, replacements, is_open=is_open)
    return _stock_by_spin() if declared is UCCSD else by_spin(declared) if is_open else declared


def declared_method(method: Any, replacements: Any, *, is_open: bool = False) -> Method:
    """Return the method, by default the stock one, with some equations replaced.

    A replacement may use what it replaces.
    """
    stock_method = UCCSD if is_open else CCSD
    method = stock_method if method is None else method
    if not isinstance(replacements, Mapping | None):
        raise InputError(f"equations must be a dict from stock equations to definitions, not {replacements!r}")
    if method is stock_method and not replacements:
        return method
    _check_structure(method, stock_method)
    _check_spin([*method.equations, *(replacements or ()), *(replacements or {}).values()], stock_method)
    known = named_equations(method)
    checked = dict(_checked(key, value, known) for key, value in (replacements or {}).items())
    old = roots = [x for x in method.equations if isinstance(x, Definition)]
    # Outermost first, so that the inner replacements also reach into the outer ones.
    for stock in reversed(dependencies(old)):
        if stock in checked:
            roots = substitute(roots, {stock: checked[stock]})
    changed = method.with_equations(dict(zip(old, roots, strict=True))) if checked else method
    _check_orbital_inputs(changed)
    _check_closed_form(changed, method)
    inherited = [(new, p, sign) for stock, new in checked.items() for p, sign in list(stock.signs.items())[1:]]
    _check_symmetries(changed, [*inherited, *_required_symmetries(changed)])
    return _with_energy_matrix(changed, stock_method)


def _with_energy_matrix(method: Method, stock: Method) -> Method:
    """Return the method with a matrix whose trace is its energy, derived from that energy unless the user gave one."""
    has_stale_matrix = method.energy_matrix is stock.energy_matrix and method.energy is not stock.energy
    if method.energy_matrix is not None and not has_stale_matrix:
        return method
    occupied = method.channels[0].occupied.whole
    return replace(method, energy_matrix=opened("energy_matrix", method.energy, occupied))


def check_local_energy(method: Method, *, has_domain: bool) -> None:
    """Refuse a method that has no local form of its energy, or that gets a domain but has no MP2 as its low level."""
    if method in (CCSD, UCCSD):
        return
    if not method.energy_matrix or "local_energy" not in method.stage:
        raise InputError(f'energy="local" needs an energy_matrix and stages=STAGES, which {method} lacks')
    sizes, arrays = _random_arrays(method)
    plan = optimize([method.energy, *method.energy_matrices], sizes=sizes, repeats=1)
    energy, matrix = Executor(plan, check=False).run(arrays)
    if not np.isclose(energy, np.trace(matrix), rtol=1e-9, atol=0):
        raise EquationError(
            f'energy="local" counts {method.energy_matrix}, whose trace is not {method.energy}. Replace both, or '
            'use energy="whole".'
        )
    if has_domain and _low_level(method) not in map(_low_level, (CCSD, UCCSD)):
        raise EquationError(
            "a domain leaves the rest of the molecule to plain MP2, but the environment's equations or the energy are "
            "not the stock ones. Leave domain out."
        )


def _low_level(method: Method) -> list[Tensor]:
    own = (x for block in method.amplitudes for role, x in vars(block).items() if role != "high_level")
    return [*own, *method.fock.values(), method.energy]


def named_equations(method: Method) -> dict[str, Definition]:
    """Return the equations of a method that a user can replace, by their names."""
    return {x.name: x for x in dependencies(method.equations) if isinstance(x, Definition) and x not in method.bare}


def first_use(tensor: Tensor, equations: Iterable[Tensor]) -> str:
    definitions = (x for x in dependencies(equations) if isinstance(x, Definition))
    uses = ((x, term) for x in definitions for term in x.terms + x.denominator)
    found = (f"the term {term} of {x}" for x, term in uses if any(y.tensor is tensor for y in term.factors))
    return next(found, "the method")


def _counterpart(stock: Method) -> Method:
    return CCSD if stock is UCCSD else UCCSD


def _check_spin(given: Iterable[Any], stock: Method) -> None:
    """Refuse equations for the other treatment of spin. A closed shell's factors of two are wrong in spin orbitals."""
    for equation in (x for x in given if isinstance(x, Tensor)):
        if any(space in _counterpart(stock).sides for space in spaces_in([equation])):
            raise _other_spin(f"{equation}, or a tensor in it,", stock)


def _check_orbital_inputs(method: Method) -> None:
    for tensor in (x for x in method.inputs if any(space.root in UCCSD.sides for space in x.spaces)):
        raise EquationError(
            f"{first_use(tensor, method.equations)} uses {tensor}, but an open shell takes only inputs without orbital "
            "axes"
        )


def _other_spin(subject: str, stock: Method) -> EquationError:
    if stock is UCCSD:
        return EquationError(
            f"{subject} is for a closed shell, but the mean field is UHF or ROHF. Write it in the spin orbitals of "
            "tnmpcc.networks.unrestricted."
        )
    return EquationError(f"{subject} is in spin orbitals, but the mean field is RHF. Pass mf.to_uhf().")


def _checked(key: Any, replacement: Any, known: Mapping[str, Definition]) -> tuple[Tensor, Definition]:
    stock = known.get(key) if isinstance(key, str) else key
    if stock is None or stock not in known.values():
        raise InputError(f"{key!r} is not a working equation. They are {', '.join(known)}.")
    if not isinstance(replacement, Definition):
        raise InputError(f"the replacement of {stock} must be made with define(), not {replacement!r}")
    if replacement.spaces != stock.spaces:
        raise InputError(f"{replacement.whole} runs over {replacement.spaces}, but {stock} runs over {stock.spaces}")
    return stock, replacement


def _check_structure(method: Any, stock: Method) -> None:
    """Refuse a method unless each part is of its kind, and each equation runs over the spaces of what it is for."""
    if not isinstance(method, Method):
        raise InputError(f"method must be a tnmpcc.methods.Method, not {method!r}")
    if not isinstance(method.name, str):
        raise InputError(f"the name of a method must be a string, not {method.name!r}")
    kinds: dict[str, Any] = {"channels": Channel, "amplitudes": (Singles, Doubles), "stages": Stage}
    examples = {"channels": "[CLOSED_SHELL]", "amplitudes": "[Singles(...), Doubles(...)]", "stages": "STAGES"}
    for name, kind in kinds.items():
        listed = getattr(method, name)
        if not (isinstance(listed, list | tuple) and listed and all(isinstance(x, kind) for x in listed)):
            raise InputError(f"the {name} of {method} must be a list such as {examples[name]}, not {listed!r}")
    if missing := [stage.name for stage in ITERATIONS if stage.name not in method.stage]:
        raise InputError(f"{method} lacks the stages {', '.join(missing)}. Give it stages=STAGES.")
    if len(method.channels) > 1:
        raise InputError(f"{method} has {len(method.channels)} channels. Give it one: MPCC splits the spins.")
    if list(method.channels) != list(stock.channels):
        raise _other_spin(f"the method {method}", stock)
    if _counterpart(stock).stage["natural_orbitals"] in method.stages:
        raise InputError(f"{method} has the wrong stages: STAGES are for a closed shell, else take OPEN_SHELL_STAGES")
    if not isinstance(method.fock, Mapping) or method.fock.keys() != method.sides.keys():
        raise InputError(f"the fock of {method} must be a dict with a matrix for each of {list(method.sides)}")
    if not isinstance(method.dressed, Mapping) or any(key not in method.bare for key in method.dressed):
        raise InputError(f"the dressed of {method} must be a dict whose keys are among {method.bare}")
    occupied, virtual = method.sides
    wanted: list[tuple[str, Any, Any, tuple]] = [("the energy", method.energy, Definition, ())]
    if method.energy_matrix is not None:
        wanted.append(("the energy_matrix", method.energy_matrix, Definition, (occupied, occupied)))
    wanted += [(f"the fock for {x}", y, Tensor, (x, x)) for x, y in method.fock.items()]
    wanted += [(f"the dressed {x}", y, Tensor, x.spaces) for x, y in method.dressed.items()]
    for block in method.amplitudes:
        spaces = (occupied, virtual) if isinstance(block, Singles) else (occupied, occupied, virtual, virtual)
        for role, value in vars(block).items():
            wanted.append(
                (f"the {role} of {type(block).__name__}", value, Definition if role != "tensor" else Tensor, spaces)
            )
    for what, value, kind, spaces in wanted:
        if not isinstance(value, kind) or value.spaces != spaces:
            raise InputError(f"in {method}, {what} must be a {kind.__name__} over {list(spaces)}, not {value!r}")
    if len(method.doubles) != 1 or len(method.singles) > 1 or len(method.tensors) != len(method.amplitudes):
        raise InputError(f"{method} must have one kind of doubles and at most one of singles, with different names")
    if (method.correction or "triples" in method.stage) and method.tensors != stock.tensors:
        raise InputError(f"(T) and the correction need t1 and t2. Give {method} stages=STAGES and correction=None.")


def _check_closed_form(method: Method, declared: Method) -> None:
    """Refuse doubles that do not follow from their source by a linear formula in the Fock matrices' eigenvectors."""
    for name, block in method.doubles.items():
        for space, matrix in method.fock.items():
            if block.tensor in dependencies([matrix]):
                raise InputError(f"{declared.fock[space]} cannot depend on {name}: the doubles are computed from it")
        own = method.in_fragments(block.tensor).spaces
        if any(spaces != own for spaces in _blocks_read(block.source, block.source.spaces, block.tensor)):
            raise InputError(
                f"{declared.doubles[name].source} cannot depend on {name} outside the fragments: those doubles are "
                f"computed from it. Give {name} the fragments' indices alone, or take t2_fragment."
            )
        right_side = declared.right_sides[name]
        eigen_inputs = [right_side, *(side.energies for side in method.sides.values())]
        others = [x for x in method.equations if x is not block.formula]
        for tensor in (tensor for tensor in dependencies(others) if tensor in eigen_inputs):
            raise EquationError(
                f"{first_use(tensor, others)} uses {tensor}, which exists only in the formula t2_eigen. Use t2 for the "
                "doubles, and Fh_oo and Fh_vv for their energies."
            )
        for tensor in (x for x in dependencies([block.formula]) if type(x) is Tensor and x not in eigen_inputs):
            if any(space.root in method.sides for space in tensor.spaces):
                raise EquationError(
                    f"{first_use(tensor, [block.formula])} uses {tensor}, but t2_eigen is in the eigenvectors of Fh, "
                    "which change in every iteration. Use right_side, e_o, e_v and inputs without orbital axes."
                )
        if culprit := _nonlinear_part(block.formula, right_side):
            raise EquationError(
                f"{culprit.formula} is not linear in right_side, as a replacement of t2_eigen must be. Give each term "
                "one factor of right_side or of the stock t2_eigen, outside any denominator or function."
            )


def _blocks_read(definition: Definition, spaces: tuple[Space, ...], tensor: Tensor) -> Iterator[tuple[Space, ...]]:
    """Yield the spaces of each block of a tensor that the given block of a definition reads."""
    for term in definition.terms + definition.denominator:
        for factor in definition.instantiate(term, fresh_indices(spaces)).factors:
            if factor.tensor is tensor:
                yield factor.spaces
            elif isinstance(factor.tensor, Definition) and tensor in dependencies([factor.tensor]):
                yield from _blocks_read(factor.tensor, factor.spaces, tensor)


def _nonlinear_part(formula: Definition, variable: Tensor | None) -> Definition | None:
    linear = {variable}
    for tensor in dependencies([formula]):
        if isinstance(tensor, Definition) and linear.intersection(tensor.operands):
            counts = [sum(x.tensor in linear for x in term.factors) for term in tensor.terms + tensor.denominator]
            if tensor.function or counts != [1] * len(tensor.terms) + [0] * len(tensor.denominator):
                return tensor
            linear.add(tensor)
    return None if formula in linear else formula


def _required_symmetries(method: Method) -> list[Claim]:
    """Return the symmetries that the equations must have.

    The Fock matrices are symmetric, and the doubles' equations are as symmetric as the doubles.
    """
    (fock,) = together(list, method.fock)
    claims: list[Claim] = [(matrix, (1, 0), 1) for matrix in fock.values()]
    for block in method.doubles.values():
        equations = block.source, block.formula, block.high_level
        claims += [(x, p, sign) for x in equations for p, sign in list(block.tensor.signs.items())[1:]]
    return [(x, permutation, sign) for x, permutation, sign in claims if x.signs.get(permutation) != sign]


def _check_symmetries(method: Method, claims: list[Claim]) -> None:
    """Check the claimed and the declared symmetries of the equations, on random arrays unless they are manifest."""
    roots = [x for x in method.equations if isinstance(x, Definition)]
    claims = [claim for claim in claims if not is_manifestly_symmetric(*claim)]
    claims += [(definition, p, definition.signs[p]) for definition, p in unproven_symmetries(roots)]
    sizes, arrays = _random_arrays(method)
    for definition, permutation, sign in claims:
        try:
            check_formula(definition, permutation, sign, arrays, sizes, partial(Executor, check=False))
        except NetworkError as error:
            raise EquationError(str(error)) from None


def _random_arrays(method: Method) -> tuple[Sizes, dict]:
    """Return small sizes, and random arrays with the declared symmetries for all inputs of a method's equations."""
    inputs = [*method.supplied, *method.inputs]
    lengths = {space: 3 + place for place, space in enumerate(method.sides)}
    sizes = Sizes({space: lengths.get(space, 2) for space in spaces_in([*inputs, *method.equations])})
    noise = {x: np.random.default_rng(n).uniform(1, 2, sizes.shape(x.spaces)) for n, x in enumerate(inputs)}
    arrays: dict = {x: sum(sign * array.transpose(p) for p, sign in x.signs.items()) for x, array in noise.items()}
    for channel in method.channels:
        arrays[channel.occupied.energies] *= -1
    return sizes, arrays
