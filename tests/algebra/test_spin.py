"""Spin integration, against plain einsum over all spin orbitals."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from random_networks import COLUMNS, FEW, PART, ROWS, einsum_value, random_case

from tnmpcc import NetworkError
from tnmpcc.algebra import Sizes, SpinBlocks, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize

(i, j, k, l), (a, b, c, d) = ROWS.indices("i j k l"), COLUMNS.indices("a b c d")
t = Tensor("t", [ROWS, ROWS, COLUMNS, COLUMNS], antisymmetry=[(1, 0, 2, 3), (0, 1, 3, 2)])
f = Tensor("f", [COLUMNS, COLUMNS])
SPIN = SpinBlocks([ROWS, COLUMNS], {t: [(0, 2), (1, 3)], f: [(0, 1)]})


class Split:
    """A random case in which each row and column has a random spin, and some inputs conserve it."""

    def __init__(self, seed):
        rng, self.case = random.Random(seed), random_case(seed, lengths=(2, 3, 4, 5), signed=seed % 3)
        sizes = self.case.sizes
        self.spins = {x: np.array(rng.choices("ab", k=sizes[x]), dtype=str) for x in (ROWS, COLUMNS)}
        self.spins[PART] = self.spins[ROWS][list(sizes.span(PART))]
        conserving = {}
        for tensor, array in self.case.arrays.items():
            axes = rng.sample(x := [n for n, space in enumerate(tensor.spaces) if space is not FEW], len(x))
            pairs = conserving[tensor] = list(zip(axes[::2], axes[1::2], strict=False)) if rng.random() < 0.7 else []
            along = np.ix_(*(self.spins.get(x, np.zeros(sizes[x])) for x in tensor.spaces))
            allowed = np.all([np.broadcast_to(along[x] == along[y], array.shape) for x, y in pairs], axis=0)
            allowed = np.broadcast_to(allowed, np.shape(array))
            self.case.arrays[tensor] = array * np.any([allowed.transpose(p) for p in tensor.signs], axis=0)
        self.spin, lengths = SpinBlocks([ROWS, COLUMNS], conserving), {FEW: sizes[FEW]}
        for space, spin in itertools.product(self.spins, "ab"):
            start = int((self.spins[space.root][: sizes.span(space).start] == spin).sum())
            lengths[self.spin.space(space, spin)] = range(start, start + int((self.spins[space] == spin).sum()))
        self.sizes = Sizes(lengths)

    def where(self, tensor, key):
        spins = iter(key)
        sizes = self.case.sizes
        return np.ix_(*(self.spins[x] == next(spins) if x is not FEW else range(sizes[x]) for x in tensor.spaces))

    def arrays(self):
        blocks = ((x, key, block) for x in self.case.arrays for key, block in self.spin.blocks(x).items())
        return {block: np.array(self.case.arrays[x][self.where(x, key)]) for x, key, block in blocks}


@pytest.mark.parametrize("seed", range(50))
def test_the_blocks_of_random_equations_make_up_their_dense_value(seed):
    split = Split(seed)
    definition, arrays = split.case.outputs[0].tensor, split.arrays()
    blocks, rebuilt = split.spin.blocks(definition), np.zeros(split.case.sizes.shape(definition.spaces))
    values = [einsum_value(x.whole, arrays, split.sizes) for x in blocks.values()]
    for key, value in zip(blocks, values, strict=True):
        rebuilt[split.where(definition, key)] = value
    np.testing.assert_allclose(rebuilt, split.case.expected()[0], atol=1e-9, rtol=1e-9)
    if blocks and seed < 12:
        planned = Executor(optimize(list(blocks.values()), sizes=split.sizes, repeats=1)).run(arrays)
        for ours, expected in zip(planned, values, strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-9, rtol=1e-9)


def test_one_block_is_kept_of_those_that_symmetry_relates_with_the_symmetry_that_is_left():
    blocks = SPIN.blocks(t)
    assert {key: len(x.signs) for key, x in blocks.items()} == {"aaaa": 4, "abab": 1, "bbbb": 4}
    assert [x.symbol for x in blocks["abab"].spaces] == ["N_a", "N_b", "M_a", "M_b"]
    residual = define("r", [i, j, a, b], f[b, c] * t[i, j, a, c] - f[a, c] * t[i, j, b, c], **t.symmetry_arguments)
    assert [x.formula for x in SPIN.blocks(residual).values()][1:] == [
        "r_abab[i↑,j↓,a↑,b↓] = f_bb[b↓,c↓] t_abab[i↑,j↓,a↑,c↓] + f_aa[a↑,c↑] t_abab[i↑,j↓,c↑,b↓]",
        "r_bbbb[i↓,j↓,a↓,b↓] = f_bb[b↓,c↓] t_bbbb[i↓,j↓,a↓,c↓] - f_bb[a↓,c↓] t_bbbb[i↓,j↓,b↓,c↓]",
    ]


def test_equal_terms_are_added_up_and_those_that_cancel_go():
    (norm,) = SPIN.blocks(define("norm", [], t[i, j, a, b] * t[i, j, a, b] / 4)).values()
    assert [term.coefficient for term in norm.terms] == [0.25, 1, 0.25]
    assert SPIN.blocks(define("nothing", [a, b], t[i, j, a, c] * t[i, j, b, c] + t[i, j, a, c] * t[j, i, b, c])) == {}


def test_a_function_of_a_block_that_vanishes_is_kept():
    block = SPIN.blocks(define("e", [a, b], f[a, b], apply="exp"))["ab"]
    sizes = Sizes(dict(zip(block.spaces, (2, 3), strict=True)))
    np.testing.assert_array_equal(Executor(optimize(block, sizes=sizes)).run({})[0], np.ones((2, 3)))


def test_threads_get_the_same_blocks():
    square = define("square", [a, b], f[a, c] * f[c, b])
    with ThreadPoolExecutor(4) as pool:
        assert len({x["aa"] for x in pool.map(SPIN.blocks, [square] * 16)}) == 1


@pytest.mark.parametrize(
    "misuse, message",
    [
        (lambda: SpinBlocks([PART], {}), "whole spaces"),
        (lambda: SpinBlocks([ROWS], {f: [(0, 1)]}), r"f has spin on its axes \[\]"),
        (lambda: SpinBlocks([COLUMNS], {f: (0, 1)}), "List pairs"),
        (lambda: SpinBlocks([COLUMNS], {define("g", [a, b], f[a, b]): [(0, 1)]}), "takes inputs"),
        (lambda: SPIN.space(FEW, "a"), "W has no part"),
        (lambda: SPIN.space(ROWS, "up"), "no part with the spin 'up'"),
        (lambda: SPIN.blocks(define("q", [a, b], f[a, a] * f[b, b], over=f[a, b])), "vanishes in its block q_ab"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(NetworkError, match=message):
        misuse()
