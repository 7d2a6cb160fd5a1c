"""A plan as a standalone NumPy function."""

from __future__ import annotations

import keyword
import re
import string
from collections.abc import Sequence

from ..algebra import Access, Index, Tensor
from ..algebra.expressions import Identity, Ones, indices_of
from ..algebra.functions import STOCK
from ..errors import InputError, NetworkError
from ..optimizer import Plan
from ..optimizer.steps import Product, Step, Sum


def numpy_source(plan: Plan, name: str = "evaluate") -> str:
    """Return a plan as Python code that needs only NumPy.

    It follows the plan's contraction order, holds intermediates whole, and has the bounds of subspaces built in.

    Args:
        plan: From `optimize`.
        name: Of the function.

    Returns:
        The text of a module, whose one function takes the plan's inputs, in order, and returns its outputs.
    """
    if not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"{name!r} cannot be the name of a function")
    return _Writer(plan, name).module()


class _Writer:
    def __init__(self, plan: Plan, name: str):
        self._plan = plan
        self._name = name
        self._variables: dict[Tensor, str] = {}

    def module(self) -> str:
        plan = self._plan
        lines = ["import numpy as np", "", "", f"def {self._name}({', '.join(map(self._variable, plan.inputs))}):"]
        lines += [f"    # {self._variable(tensor)}: shape {plan.sizes.shape(tensor.spaces)}" for tensor in plan.inputs]
        steps = plan.hoisted.steps + plan.steps
        outputs = [pair for phase in plan.phases for pair in zip(phase.outputs, phase.requests, strict=True)]
        last_use = {
            operand.tensor: step for step in steps for operand in step.operands if operand.tensor in plan.storage
        }
        for output, _ in outputs:
            last_use.pop(output.tensor, None)
        for step in steps:
            lines.append(f"    {self._variable(step.result.tensor)} = {self._value(step)}")
            if dead := [self._variable(tensor) for tensor, last in last_use.items() if last is step]:
                lines.append(f"    del {', '.join(dead)}")
        returned = ", ".join(self._einsum([output], indices_of([request])) for output, request in outputs)
        return "\n".join([*lines, f"    return {returned}", ""])

    def _variable(self, tensor: Tensor) -> str:
        """Return a name of plain ASCII, so that no name that a user chose can be anything but a variable."""
        if tensor not in self._variables:
            spelled = tensor.name.encode("ascii", "namereplace").decode()
            stem = re.sub(r"\W", "_", re.sub(r"\\N\{[^}]*?(\w+)\}", lambda match: match[1].lower(), spelled))
            name = stem if stem[:1].isalpha() else "x" + stem
            while keyword.iskeyword(name) or name in ("np", self._name, *self._variables.values()):
                name += "_"
            self._variables[tensor] = name
        return self._variables[tensor]

    def _value(self, step: Step) -> str:
        indices = step.result.indices
        if not isinstance(step, Sum):
            return self._einsum(step.operands, indices, isinstance(step, Product))
        if not step.terms:
            return f"np.zeros({self._plan.sizes.shape(step.result.spaces)})"
        top, bottom = (self._sum(terms, indices) for terms in (step.terms, step.denominator))
        value = f"({top}) / ({bottom})" if bottom else top
        if any(not any(index in x.indices for x in step.operands) for index in indices):
            value = f"({value}) * np.ones({self._plan.sizes.shape(step.result.spaces)})"
        if step.function and not step.function.source:
            raise NetworkError(f"{step} applies a function that NumPy has no name for. Use one of {', '.join(STOCK)}.")
        return step.function.source.format(value) if step.function and step.function.source else value

    def _sum(self, terms: Sequence[tuple[float, Access]], indices: tuple[Index, ...]) -> str:
        text = ""
        for weight, access in terms:
            term = self._einsum([access], tuple(index for index in indices if index in access.indices))
            if any(index not in access.indices for index in indices):
                term = f"np.expand_dims({term}, {tuple(n for n, x in enumerate(indices) if x not in access.indices)})"
            sign = (" - " if text else "-") if weight < 0 else " + " if text else ""
            text += sign + ("" if abs(weight) == 1 else f"{abs(weight)!r} * ") + term
        return text

    def _einsum(self, operands: Sequence[Access], result: tuple[Index, ...], optimize: bool = False) -> str:
        if len(operands) == 1 and operands[0].indices == result:
            return self._array(operands[0])
        letters: dict[Index, str] = {}
        for index in indices_of(operands):
            candidates = list(string.ascii_letters[::-1])
            if index.name in candidates:
                candidates.insert(0, index.name)
            letters[index] = next(letter for letter in candidates if letter not in letters.values())
        *inputs, output = ("".join(letters[x] for x in indices) for indices in (*(x.indices for x in operands), result))
        arrays = ", ".join(map(self._array, operands))
        return f'np.einsum("{",".join(inputs)}->{output}", {arrays}{", optimize=True" * optimize})'

    def _array(self, access: Access) -> str:
        tensor = access.tensor
        sizes = self._plan.sizes
        if isinstance(tensor, Identity | Ones):
            shape = sizes.shape(tensor.spaces)
            array = f"np.{'eye' if isinstance(tensor, Identity) else 'ones'}({shape[0] if shape else ()})"
        else:
            array = self._variable(tensor)
        if access.spaces == tensor.spaces:
            return array
        cuts = []
        for outer, inner in zip(tensor.spaces, access.spaces, strict=True):
            start = sizes.span(inner).start - sizes.span(outer).start
            cuts.append(":" if inner is outer else f"{start or ''}:{start + sizes[inner]}")
        return f"{array}[{', '.join(cuts)}]"
