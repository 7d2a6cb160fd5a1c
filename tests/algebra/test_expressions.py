import itertools

import numpy as np
import pytest
from random_networks import COLUMNS, PART, ROWS, einsum_value

from tnmpcc import NetworkError
from tnmpcc.algebra import Sizes, Tensor, define, restrict, substitute
from tnmpcc.algebra.canonical import canonical
from tnmpcc.algebra.linearization import linearize

i, j, k = ROWS.indices("i j k")
a, b = COLUMNS.indices("a b")
A, B = Tensor("A", [ROWS, COLUMNS]), Tensor("B", [ROWS, ROWS])
S = Tensor("S", [ROWS, ROWS], symmetry=[(1, 0)])
SIZES = Sizes({ROWS: 4, PART: range(1, 3), COLUMNS: 3})
ARRAYS = {A: np.random.default_rng(0).normal(size=(4, 3)), B: np.random.default_rng(1).normal(size=(4, 4))}


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: A[a, i], r"A\[a,i\]: axis 0 of A runs over N, but a runs over M"),
        (lambda: A[i], "A has 2 axes, not 1"),
        (lambda: A["i", "a"], "A takes indices"),
        (lambda: define("R", [i, a], A[i, a] + 2 * B[i, j]), r"R\[i,a\]: the term 2 B\[i,j\] lacks the index a"),
        (lambda: define("R", [i, i], B[i, i]), "repeats an index"),
        (lambda: define("R", [i, a], A), "tensors with indices"),
        (lambda: Tensor("T", [ROWS, COLUMNS], symmetry=[(1, 0)]), "does not permute axes of T"),
        (lambda: substitute([define("R", [i, j], B[i, j])], {B: A}), r"in the term B\[i,j\] of R"),
        (lambda: Sizes({ROWS: 2, PART: 3}), "subspace N_F ends at 3"),
    ],
)
def test_mistakes_name_the_tensor_and_term(declare, message):
    with pytest.raises(NetworkError, match=message):
        declare()


def test_a_rule_gets_fresh_inner_indices_at_each_use():
    square = define("square", [i, a], B[i, j] * B[j, k] * A[k, a])
    (rewritten,) = substitute([square], {B: lambda p, q: A[p, a] * A[q, a] * B[k, k]})
    dense = ARRAYS[A] @ ARRAYS[A].T * np.trace(ARRAYS[B])
    np.testing.assert_allclose(einsum_value(rewritten.whole, ARRAYS, SIZES), dense @ dense @ ARRAYS[A])


def test_substitution_keeps_untouched_definitions_and_sharing():
    untouched, touched = define("U", [i, j], B[j, i]), define("T", [i, j], A[i, a] * A[j, a])
    first, second = (define(name, [i, j], untouched[i, k] * touched[k, j]) for name in "XY")
    first, second = substitute([first, second], {A: Tensor("C", A.spaces)})
    assert first.operands == second.operands
    assert first.operands[0] is untouched
    assert first.operands[1] is not touched


def test_restriction_confines_summed_indices_too():
    (confined,) = restrict([define("R", [i, a], B[i, j] * A[j, a])], {ROWS: PART})
    np.testing.assert_allclose(einsum_value(confined.whole, ARRAYS, SIZES), ARRAYS[B][1:3, 1:3] @ ARRAYS[A][1:3])


def test_linearization_drops_products_of_corrections():
    small = Tensor("small", B.spaces)
    inner = define("inner", [i, j], 3 * B[i, j])
    (linear,) = linearize([define("R", [i, j], inner[i, k] * B[k, j])], {B: small})
    x, dx = ARRAYS[B], ARRAYS[B][::-1]
    np.testing.assert_allclose(einsum_value(linear.whole, {B: x, small: dx}, SIZES), 3 * (x @ x + x @ dx + dx @ x))


def test_canonical_forms_ignore_names_order_and_symmetry_and_nothing_else():
    keys = {canonical(order, {i, a}).key for order in itertools.permutations([S[i, j], B[j, k], A[k, a]])}
    assert keys == {canonical([S[i, k], B[i, j], A[j, b]], {k, b}).key}
    assert canonical([S[i, j], B[k, j], A[k, a]], {i, a}).key not in keys
    assert canonical([S[i, j], B[j, k], A[k, a]], {i, k, a}).key not in keys


def test_canonical_forms_find_symmetries():
    assert set(canonical([A[i, a], A[j, a]], {i, j}).symmetries) == {(0, 1), (1, 0)}
    assert canonical([B[i, k], B[k, j]], {i, j}).symmetries == ((0, 1),)


def test_a_subspace_of_a_subspace_counts_from_its_parents_start():
    inner = PART.subspace("inner", "x")
    assert Sizes({ROWS: 9, PART: range(2, 8), inner: range(1, 3)}).span(inner) == range(3, 5)
