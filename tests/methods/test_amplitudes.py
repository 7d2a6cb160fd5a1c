"""The container of named blocks, against plain vectors."""

import h5py
import numpy as np
import pytest

from tnmpcc.methods import CCSD
from tnmpcc.methods.amplitudes import Amplitudes


def random_amplitudes(seed):
    random = np.random.default_rng(seed)
    doubles = Amplitudes((n, random.uniform(1, 2, (n % 3 + 1,) * 2 + (2, 2))) for n in reversed(range(12)))
    return Amplitudes(t2=doubles, t1=random.uniform(1, 2, (3, 5)))


def test_arithmetic_is_that_of_the_flat_vectors():
    x, y = random_amplitudes(0), random_amplitudes(1)
    result = -(x + y * 2.0 - x / y) * y + 1.0
    a, b = x.flat(), y.flat()
    np.testing.assert_allclose(result.flat(), -(a + 2 * b - a / b) * b + 1)
    assert (result.norm(), result.largest()) == pytest.approx((np.linalg.norm(result.flat()), abs(result.flat()).max()))


def test_blocks_that_the_right_operand_lacks_stay_as_they_are():
    x = random_amplitudes(0)
    moved = x + Amplitudes(t2=Amplitudes({4: np.ones((2, 2, 2, 2))}))
    assert (moved - x).flat().sum() == pytest.approx(16)
    assert moved["t1"] is x["t1"]


def test_a_vector_and_a_file_give_the_same_blocks_back(tmp_path):
    x = random_amplitudes(0)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        x.write(file)
        read = Amplitudes.read(file)
    for copy in random_amplitudes(1).unflattened(x.flat()), read:
        assert np.array_equal(copy["t1"], x["t1"])
        assert all(np.array_equal(copy["t2"][number], block) for number, block in x["t2"].items())


def test_the_doubles_regain_their_symmetry_and_the_singles_are_left_alone():
    x = random_amplitudes(0)
    tidy, block = CCSD.symmetrized(x), x["t2"][2]
    assert tidy["t1"] is x["t1"]
    np.testing.assert_allclose(tidy["t2"][2], (block + block.transpose(1, 0, 3, 2)) / 2)


def test_no_blocks_at_all():
    assert (Amplitudes().norm(), Amplitudes().largest(), Amplitudes().flat().size) == (0, 0, 0)
