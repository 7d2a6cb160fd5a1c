"""Seeded random equations, and their values by plain einsum."""

import random
from dataclasses import dataclass

import numpy as np

from tnmpcc.algebra import Definition, Expression, Sizes, Space, Tensor, define, delta
from tnmpcc.algebra.definitions import dependencies
from tnmpcc.algebra.expressions import Identity, Ones

ROWS = Space("N", "i j k l")
PART = ROWS.subspace("N_F", "I J K")
COLUMNS = Space("M", "a b c d")
FEW = Space("W", "s t", grows=False)
POOL = [*ROWS.indices("i j k"), *PART.indices("I J"), *COLUMNS.indices("a b c"), *FEW.indices("s t")]


def einsum_value(access, arrays, sizes):
    """The value of a tensor or a block of it, with no help from the optimizer."""
    tensor = access.tensor
    if isinstance(tensor, Identity):
        whole = np.eye(sizes[tensor.spaces[0]])
    elif isinstance(tensor, Ones):
        whole = np.ones(sizes.shape(tensor.spaces))
    elif isinstance(tensor, Definition):
        whole = _einsum_sum(tensor.terms, tensor.indices, arrays, sizes)
        if tensor.denominator:
            whole = whole / _einsum_sum(tensor.denominator, tensor.indices, arrays, sizes)
        if tensor.function:
            whole = np.asarray(tensor.function.values(whole))
    else:
        whole = arrays[tensor]
    cuts = []
    for outer, inner in zip(tensor.spaces, access.spaces, strict=True):
        start = sizes.span(inner).start - sizes.span(outer).start
        cuts.append(slice(start, start + sizes[inner]))
    return whole[(*cuts, ...)]


def _einsum_sum(terms, free, arrays, sizes):
    total = np.zeros(sizes.shape(index.space for index in free))
    for term in terms:
        numbers = {index: number for number, index in enumerate(term.indices)}
        operands = []
        for factor in term.factors:
            operands += [einsum_value(factor, arrays, sizes), [numbers[index] for index in factor.indices]]
        value = np.einsum(*operands, [numbers[index] for index in free if index in numbers], optimize="greedy")
        total += term.coefficient * value[(*(slice(None) if index in numbers else None for index in free), ...)]
    return total


@dataclass
class Case:
    outputs: list
    sizes: Sizes
    arrays: dict
    constants: list

    def expected(self):
        return [einsum_value(output, self.arrays, self.sizes) for output in self.outputs]


def random_case(seed, lengths=(0, 1, 1, 2, 3, 3, 4, 4, 5, 5), *, signed=False):
    """A few definitions that use each other, with shared indices, blocks, diagonals, deltas and quotients.

    If `signed`, there are also antisymmetric tensors, functions, plain numbers and kept definitions.
    """
    rng = random.Random(seed)
    rows = rng.choice(lengths)
    start = rng.randint(0, rows // 2)
    part = range(start, rng.randint(start + (min(lengths) > 0), rows))
    sizes = Sizes({ROWS: rows, PART: part, COLUMNS: rng.choice(lengths), FEW: rng.choice(lengths)})
    tensors = [Tensor("sym", [ROWS, ROWS], symmetry=[(1, 0)])]
    tensors.append(Tensor("pair", [ROWS, ROWS, COLUMNS, COLUMNS], symmetry=[(1, 0, 3, 2)]))
    for number in range(4):
        tensors.append(Tensor(f"T{number}", rng.choices([ROWS, COLUMNS, FEW], k=rng.randint(0, 3))))
    if signed:
        tensors += [Tensor("anti", [ROWS, ROWS], antisymmetry=[(1, 0)])] * 2
        tensors += [Tensor("both", [ROWS, ROWS, COLUMNS, COLUMNS], antisymmetry=[(1, 0, 2, 3), (0, 1, 3, 2)])] * 3
    gap = Tensor("gap", [ROWS])

    def factor():
        if rng.random() < 0.06:
            return delta(*rng.choices(POOL[:5], k=2))
        tensor = rng.choice(tensors)
        return tensor[tuple(rng.choice([x for x in POOL if space.contains(x.space)]) for space in tensor.spaces)]

    def term(free, common):
        product = rng.choice([1, 1, -1, 0.5, 2]) * (common if rng.random() < 0.4 else factor())
        for _ in range(rng.randint(0, 3)):
            product = product * factor()
        if missing := [index for index in free if index not in product.terms[0].indices]:
            tensors.append(Tensor(f"T{len(tensors)}", [index.space.root for index in missing]))
            product = product * tensors[-1][tuple(missing)]
        return product

    definitions = []
    for number in range(rng.randint(1, 4)):
        free, common = rng.sample(POOL, rng.randint(0, 4)), factor()
        value = term(free, common)
        for _ in range(rng.randint(0, 2)):
            value = value + term(free, common)
        over = [gap[index] for index in free if ROWS.contains(index.space)] if rng.random() < 0.25 else []
        extras = rng.choice([{}, {}, {"keep": True}, {"apply": "tanh"}, {"apply": "sin"}]) if signed else {}
        if signed and rng.random() < 0.5:
            first, second = rng.choice([POOL[:2], POOL[5:7]])
            swapped = Expression(x.renamed({first: second, second: first}) for x in value.terms)
            value = value + rng.choice([1, -1, 2]) * swapped if (first in free) == (second in free) else value + 0.5
        definitions.append(define(f"D{number}", free, value, over=over[0] + 2 * over[-1] if over else None, **extras))
        tensors += [definitions[-1]] * 3

    outputs = [definitions[-1].whole, rng.choice(definitions).whole]
    outputs[1] = outputs[1].renamed({ROWS.index("i"): PART.index("K")})
    values = np.random.default_rng(seed)
    arrays = {}
    for tensor in dependencies(output.tensor for output in outputs):
        if not isinstance(tensor, Definition | Identity | Ones):
            array = values.uniform(*((1, 2) if tensor is gap else (-1, 1)), sizes.shape(tensor.spaces))
            arrays[tensor] = with_symmetries(array, tensor)
    return Case(outputs, sizes, arrays, [tensor for tensor in arrays if rng.random() < 0.5])


def with_symmetries(array, tensor):
    return sum(sign * array.transpose(permutation) for permutation, sign in tensor.signs.items())
