"""Block-diagonal tensors as stacks of their blocks, so that the zeros between those are never stored or computed.

Some spaces are cut into groups. A stack has one more axis, for the group, and in place of each such space the members
of one group, padded to the same number. Here only the diagonal blocks of a product are asked for:

>>> N, M, G = Space("N", "i j k"), Space("M", "m n"), Space("G", "g")
>>> (i, j, k), A = N.indices("i j k"), Tensor("A", [N, N])
>>> stacker = Stacker({N: Tensor("S", [G, M, N])})
>>> blocks = stacker.diagonal(define("square", [i, j], A[i, k] * A[k, j]).whole).tensor
>>> blocks.formula
'square[g,m,n] = A_1[g,m,k] A_2[g,k,n]'
>>> blocks.operands[0].formula
'A_1[g,m,j] = S[g,m,i] A[i,j]'
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .definitions import Definition, define
from .expressions import Access, Expression, Tensor, Term
from .spaces import Index, Space, fresh_indices
from .substitution import rewritten


class Stacker:
    """A stacker rewrites equations for a stack of blocks, one for each group of orbitals.

    Each space that is cut has a selector S[g,m,i], which is 1 where i is the member m of the group g, and else 0.
    """

    def __init__(self, selectors: Mapping[Space, Tensor]):
        self._selectors = selectors
        self._groups = next(iter(selectors.values())).spaces[0]
        self._stacks: dict[tuple, Tensor] = {}

    def stack_of(self, tensor: Tensor) -> Tensor:
        """Return the tensor that holds the blocks of a block-diagonal input."""
        spaces = self._stack_spaces(tensor.spaces, self._cut_axes(tensor.whole))
        return Tensor(tensor.name, spaces, meaning=tensor.meaning, **_symmetries(tensor, spaces))

    def diagonal(self, access: Access) -> Access:
        """Return the stack of those blocks of an access in which all its cut axes are in one group."""
        return self._stack(access, self._cut_axes(access)).whole

    def on_stacks(self, equations: Sequence[Definition], stacks: Mapping[Tensor, Tensor]) -> list[Definition]:
        """Return the equations with stacks in place of block-diagonal inputs, all of whose indices must be summed."""

        def on_stacks(old: Definition) -> Definition | None:
            is_reader = stacks.keys() & old.operands
            return old.with_terms(self._with_stacks(term, stacks) for term in old.terms) if is_reader else None

        return rewritten(equations, on_stacks)

    def _with_stacks(self, term: Term, stacks: Mapping[Tensor, Tensor]) -> Term:
        block = next((factor for factor in term.factors if factor.tensor in stacks), None)
        if block is None:
            return term
        group, *members = fresh_indices(stacks[block.tensor].spaces, term.indices)
        others = Term(term.coefficient, tuple(factor for factor in term.factors if factor is not block))
        picked = self._picked(others, group, dict(zip(block.indices, members, strict=True)))
        stack = stacks[block.tensor].at((group, *members))
        return self._with_stacks(Term(term.coefficient, (*picked.factors, stack)), stacks)

    def _picked(self, term: Term, group: Index, members: Mapping[Index, Index]) -> Term:
        """Return the term with some of its indices confined to the members of one group."""

        def cut_axes(factor: Access) -> tuple[int, ...]:
            return tuple(axis for axis, index in enumerate(factor.indices) if index in members)

        def picked(factor: Access) -> Access:
            factor = min(factor.equivalents(), key=cut_axes)  # so that mirror images share one stack
            indices = (members.get(index, index) for index in factor.indices)
            return self._stack(factor, cut_axes(factor)).at((group, *indices)) if cut_axes(factor) else factor

        return Term(term.coefficient, tuple(map(picked, term.factors)))

    def _stack(self, access: Access, axes: tuple[int, ...]) -> Tensor:
        """Return the stack of a tensor's blocks along some axes.

        With one cut axis, every entry lies in some block. With more, the selectors move on into the tensor's formula.
        """
        tensor = access.tensor
        key = (access.tensor, access.spaces, axes)
        if key not in self._stacks:
            spaces = self._stack_spaces(access.spaces, axes)
            is_sum = isinstance(tensor, Definition) and not (tensor.denominator or tensor.function)
            make = self._from_formula if is_sum and len(axes) > 1 else self._selected
            self._stacks[key] = make(tensor.at(fresh_indices(access.spaces)), axes, spaces)
            self._stacks[key].meaning = f"the blocks of {tensor} for each of {self._groups.meaning or self._groups}"
        return self._stacks[key]

    def _from_formula(self, access: Access, axes: tuple[int, ...], spaces: Sequence[Space]) -> Definition:
        tensor = access.tensor
        assert isinstance(tensor, Definition)
        terms = [tensor.instantiate(term, access.indices) for term in tensor.terms]
        taken = [index for term in terms for index in term.indices]
        group, *fresh = fresh_indices([self._groups, *(spaces[1 + axis] for axis in axes)], [*access.indices, *taken])
        members = {access.indices[axis]: member for axis, member in zip(axes, fresh, strict=True)}
        indices = group, *(members.get(index, index) for index in access.indices)
        terms = [self._picked(term, group, members) for term in terms]
        return Definition(tensor.name, indices, terms, keep=tensor.keep, **_symmetries(tensor, spaces))

    def _selected(self, access: Access, axes: tuple[int, ...], spaces: Sequence[Space]) -> Definition:
        group, *fresh = fresh_indices([self._groups, *(spaces[1 + axis] for axis in axes)], access.indices)
        indices = list(access.indices)
        value: Expression = access
        for axis, member in zip(axes, fresh, strict=True):
            value = self._selectors[access.spaces[axis]][group, member, indices[axis]] * value
            indices[axis] = member
        name = f"{access.tensor.name}_{''.join(str(axis + 1) for axis in axes)}"
        return define(name, [group, *indices], value, keep=True, **_symmetries(access.tensor, spaces))

    def _cut_axes(self, access: Access) -> tuple[int, ...]:
        return tuple(axis for axis, space in enumerate(access.spaces) if space in self._selectors)

    def _stack_spaces(self, spaces: Sequence[Space], axes: tuple[int, ...]) -> tuple[Space, ...]:
        members = {axis: self._selectors[spaces[axis]].spaces[1] for axis in axes}
        return self._groups, *(members.get(axis, space) for axis, space in enumerate(spaces))


def _symmetries(tensor: Tensor, spaces: Sequence[Space]) -> dict[str, Any]:
    """Return the symmetries of a tensor that its stack, over these spaces, still has."""
    left = tensor.symmetries_over(spaces[1:]).items()
    return {kind: [(0, *(axis + 1 for axis in x)) for x in listed] for kind, listed in left}
