"""Equations and their contraction orders as LaTeX."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction
from math import isclose, isfinite

from ..algebra import Access, Definition, Function, Index, Tensor
from ..algebra.expressions import Term
from ..optimizer import Plan
from ..optimizer.steps import Load, Product, Step, Sum, Temporary
from .tex import GREEK, escape_latex

LINE = 70
"""About so many printed characters go on a line before the next term starts a new one."""
_ACCENTS = {"b": "bar", "t": "tilde", "h": "hat"}
_ARROWS = {"↑": r"{\uparrow}", "↓": r"{\downarrow}"}
_BRACKETS = [(r"\big(", r"\big)"), (r"\Big[", r"\Big]"), (r"\bigg(", r"\bigg)"), (r"\Bigg[", r"\Bigg]")]

Signed = tuple[float, str]


def latex(subject: Definition | Sequence[Definition] | Plan) -> str:
    """Return an `aligned` environment (amsmath, in math mode).

    Args:
        subject: One or several definitions, which are shown as declared; or a plan, in which brackets enclose what is
            contracted first, and an intermediate that is used twice gets a line.
    """
    if isinstance(subject, Plan):
        lines = _Nested(subject).lines()
    else:
        lines = [_declared(x) for x in ([subject] if isinstance(subject, Definition) else subject)]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def symbol(name: str) -> str:
    """Return a tensor's name. As in the stock equations, Fb, Ft and Fh are F with a bar, a tilde and a hat."""
    stem, _, suffix = name.partition("_")
    if match := re.fullmatch(r"([A-Za-zΑ-Ωα-ω])(\d*)|([A-Z])([bth])", stem):
        base = GREEK.get(match[1], match[1]) if match[1] else rf"\{_ACCENTS[match[4]]}{{{match[3]}}}"
        label = ",".join(filter(None, (match[2], suffix)))
        if base.isascii():
            return base + (rf"^{{\text{{{escape_latex(label)}}}}}" if label else "")
    return rf"\text{{{escape_latex(name)}}}"


def _indices(indices: Iterable[Index]) -> str:
    def one(name: str) -> str:
        if match := re.fullmatch(r"([A-Za-z])([↑↓]?)(\d*)", name):
            return match[1] + (f"_{{{match[3]}}}" if match[3] else "") + _ARROWS.get(match[2], "")
        return GREEK.get(name) or rf"\text{{{escape_latex(name)}}}"

    return " ".join(one(index.name) for index in indices)


def _access(access: Access) -> str:
    name = access.tensor.name
    if len(name) == 2 and name[0].isalpha() and name[1] == f"{len(access.indices) / 2:g}":
        name = name[0]  # the indices tell t2 from t1, and a raised 2 would read as a square
    return symbol(name) + (f"_{{{_indices(access.indices)}}}" if access.indices else "")


def _summation(indices: Sequence[Index]) -> str:
    return rf"\sum_{{{_indices(indices)}}} " if indices else ""


def _number(value: float) -> str:
    """Return a number in LaTeX, as a fraction if it is a plain one, such as a third or 5/6."""
    fraction = Fraction(value).limit_denominator(48) if isfinite(value) else Fraction(0)
    if fraction.denominator == 1 or fraction.denominator % 5 == 0 or not isclose(fraction, value, rel_tol=1e-12):
        return f"{value:g}"
    top, bottom = fraction.as_integer_ratio()
    return rf"\tfrac{top}{bottom}" if max(top, bottom) < 10 else rf"\tfrac{{{top}}}{{{bottom}}}"


def _joined(terms: Sequence[Signed], separator: str = " ") -> str:
    """Return the text of a sum. `separator` goes before a term that would make the line too long."""
    text = ""
    printed = 0
    for weight, body in terms:
        factor = "" if abs(weight) == 1 else f"{_number(abs(weight))} "
        factor, body = ("", factor.strip() or "1") if body == r"\text{1}" else (factor, body)
        length = len(re.sub(r"\\[a-zA-Z]+|[{}_^ ]", "", body)) + 4
        if text:
            text, printed = (text + separator, 0) if printed + length > LINE else (text + " ", printed)
        text += ("- " if weight < 0 else "+ " if text else "") + factor + body
        printed += length
    return text or "0"


def _line(
    result: Access, terms: Sequence[Signed], denominator: Sequence[Signed], function: Function | None = None
) -> str:
    if function:
        argument = rf"\frac{{{_joined(terms)}}}{{{_joined(denominator)}}}" if denominator else _joined(terms)
        return rf"{_access(result)} &= \text{{{escape_latex(function.name)}}}\left({argument}\right)"
    if denominator:
        return rf"{_access(result)} &= \frac{{{_joined(terms)}}}{{{_joined(denominator)}}}"
    return f"{_access(result)} &= " + _joined(terms, " \\\\\n&\\quad ")


def _declared(definition: Definition) -> str:
    def signed(term: Term) -> Signed:
        summed = [index for index in term.indices if index not in definition.indices]
        return term.coefficient, _summation(summed) + r"\, ".join(map(_access, term.factors))

    return _line(
        definition.whole, [*map(signed, definition.terms)], [*map(signed, definition.denominator)], definition.function
    )


class _Nested:
    """A plan with each temporary that is used once written inside the step that uses it."""

    def __init__(self, plan: Plan):
        steps = [step for step in plan.hoisted.steps + plan.steps if not isinstance(step, Load)]
        used = [operand.tensor for step in steps for operand in step.operands]
        outputs = {output.tensor for phase in plan.phases for output in phase.outputs}
        self._inner: dict[Tensor, Step] = {}
        self._outer = []
        for step in steps:
            tensor = step.result.tensor
            is_quotient = isinstance(step, Sum) and (step.denominator or step.function)
            if isinstance(tensor, Temporary) and used.count(tensor) == 1 and tensor not in outputs and not is_quotient:
                self._inner[tensor] = step
            else:
                self._outer.append(step)

    def lines(self) -> list[str]:
        lines = []
        for step in self._outer:
            names = {index: index for index in step.result.indices}
            if isinstance(step, Sum):
                lines.append(
                    _line(
                        step.result,
                        self._terms(step.terms, names)[0],
                        self._terms(step.denominator, names)[0],
                        step.function,
                    )
                )
            else:
                lines.append(_line(step.result, [(1.0, self._body(step, names, set(names))[0])], []))
        return lines

    def _terms(
        self, terms: Sequence[tuple[float, Access]], names: dict[Index, Index], taken: set[Index] | None = None
    ) -> tuple[list[Signed], int]:
        parts = [self._operand(access.renamed(names), {*(taken or ()), *names.values()}, False) for _, access in terms]
        depth = max((depth for _, depth in parts), default=0)
        return [(weight, text) for (weight, _), (text, _) in zip(terms, parts, strict=True)], depth

    def _operand(self, access: Access, taken: set[Index], is_factor: bool) -> tuple[str, int]:
        """Return the text, and how deep its brackets are."""
        if (step := self._inner.get(access.tensor)) is None:
            return _access(access), 0
        text, depth = self._body(step, dict(zip(step.result.indices, access.indices, strict=True)), taken)
        if not is_factor and isinstance(step, Product):
            return text, depth
        opening, closing = _BRACKETS[min(depth, len(_BRACKETS) - 1)]
        return f"{opening} {text} {closing}", depth + 1

    def _body(self, step: Step, names: dict[Index, Index], taken: set[Index]) -> tuple[str, int]:
        if isinstance(step, Sum):
            terms, depth = self._terms(step.terms, names, taken)
            return _joined(terms), depth
        assert isinstance(step, Product)
        for index in step.summed:
            names = {**names, index: index.space.fresh(taken) if index in taken else index}
            taken = {*taken, names[index]}
        parts = sorted((self._operand(x.renamed(names), taken, True) for x in step.operands), key=lambda part: part[1])
        return _summation([names[x] for x in step.summed]) + r"\, ".join(text for text, _ in parts), parts[-1][1]
