"""New equations from old ones: tensors replaced by other forms, or spaces by subspaces or other spaces."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ..errors import NetworkError
from .definitions import Definition, define, dependencies, from_rule, inline
from .expressions import Access, Expression, Identity, Ones, Tensor, Term, delta, indices_of, ones
from .spaces import Index, Space, fresh_indices

Rule = Tensor | Callable[..., Expression]
"""A rule takes a tensor's place. It is another tensor, or a function from its indices to an expression."""


def substitute(equations: Sequence[Definition], rules: Mapping[Tensor, Rule], *, suffix: str = "") -> list[Definition]:
    """Replace tensors in equations, also inside the definitions that they use.

    Args:
        equations: They stay as they are.
        rules: For each tensor another one, or a function from its indices to an expression, whose other indices are
            summed. Replacements are not rewritten again.
        suffix: Added to the names of the definitions that change.

    Returns:
        The new equations. A definition that no rule touches is the same object, and a shared one stays shared.

    Raises:
        NetworkError: A replacement runs over other spaces.
    """
    replaced = {tensor: rule for tensor, rule in rules.items() if isinstance(rule, Tensor)}
    forms = {x: from_rule(x.name, x.spaces, rule) for x, rule in rules.items() if not isinstance(rule, Tensor)}

    def rewrite(term: Term, owner: Definition) -> list[Term]:
        try:
            factors = tuple(replaced.get(f.tensor, f.tensor).at(f.indices) for f in term.factors)
        except NetworkError as error:
            raise NetworkError(f"in the term {term} of {owner}: {error}") from None
        terms = [Term(term.coefficient, factors)]
        for position, factor in reversed(list(enumerate(term.factors))):
            if form := forms.get(factor.tensor):
                terms = [new for old in terms for new in inline(old, position, form, owner.indices)]
        return terms

    for tensor in dependencies(equations):
        if not isinstance(tensor, Definition) or tensor in rules:
            continue
        if any(operand in replaced or operand in forms for operand in tensor.operands):
            terms = [new for term in tensor.terms for new in rewrite(term, tensor)]
            denominator = [new for term in tensor.denominator for new in rewrite(term, tensor)]
            replaced[tensor] = tensor.with_terms(terms, tensor.name + suffix, denominator=denominator)
    return [_as_definition(forms.get(equation) or replaced.get(equation, equation)) for equation in equations]


def rewritten(equations: Sequence[Definition], rewrite: Callable[[Definition], Definition | None]) -> list[Definition]:
    """Return the equations with each definition in them rewritten, outermost first. For None it stays as it is."""
    equations = list(equations)
    for old in reversed(dependencies(equations)):
        if isinstance(old, Definition) and (new := rewrite(old)):
            equations = substitute(equations, {old: new})
    return equations


def _as_definition(tensor: Tensor) -> Definition:
    return tensor if isinstance(tensor, Definition) else define(tensor.name, tensor.whole.indices, tensor.whole)


def restrict(equations: Sequence[Definition], subspaces: Mapping[Space, Space]) -> list[Definition]:
    """Confine every index of some spaces, free or summed, to a subspace.

    Args:
        equations: They stay as they are.
        subspaces: For each of those spaces, its subspace.

    Returns:
        The new equations, which read blocks of the same inputs.
    """
    restricted: dict[Tensor, Definition] = {}

    def confine(term: Term, names: Mapping[Index, Index]) -> Term:
        factors = (restricted.get(f.tensor, f.tensor).at(f.renamed(names).indices) for f in term.factors)
        return Term(term.coefficient, tuple(factors))

    for tensor in dependencies(equations):
        if isinstance(tensor, Definition):
            factors = [factor for term in tensor.terms + tensor.denominator for factor in term.factors]
            old = indices_of([tensor.whole, *factors])
            new = fresh_indices(subspaces.get(index.space, index.space) for index in old)
            names = dict(zip(old, new, strict=True))
            restricted[tensor] = tensor.with_terms(
                [confine(term, names) for term in tensor.terms],
                indices=[names[index] for index in tensor.indices],
                denominator=[confine(term, names) for term in tensor.denominator],
            )
    return [restricted[equation] for equation in equations]


def moved(
    tensors: Iterable[Tensor], spaces: Mapping[Space, Space], known: Mapping[Tensor, Tensor], suffix: str = ""
) -> dict[Tensor, Any]:
    """Return each of these tensors, and of those that they use, over other spaces.

    Some have a counterpart that is `known`.
    """
    found = dict(known)

    def index(old: Index) -> Index:
        new = spaces.get(old.space, old.space)
        return new.index(dict(zip(old.space.letters, new.letters, strict=True)).get(old.name, old.name))

    def factor(old: Access) -> Access:
        indices = tuple(map(index, old.indices))
        if indices and isinstance(old.tensor, Identity | Ones):
            return delta(*indices) if isinstance(old.tensor, Identity) else ones(*indices)
        return found.get(old.tensor, old.tensor).at(indices)

    for old in (x for x in dependencies(tensors) if x not in known and not isinstance(x, Identity | Ones)):
        if isinstance(old, Definition):
            terms, over = ([Term(x, tuple(map(factor, y))) for x, y in side] for side in (old.terms, old.denominator))
            found[old] = old.with_terms(terms, old.name + suffix, indices=map(index, old.indices), denominator=over)
        else:
            axes = [spaces.get(space, space) for space in old.spaces]
            found[old] = Tensor(old.name + suffix, axes, meaning=old.meaning, **old.symmetry_arguments)
    return found
