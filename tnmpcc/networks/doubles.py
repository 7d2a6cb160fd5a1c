"""The formula of the environment's doubles, in the eigenvectors of Fh_oo and Fh_vv. There 𝓛 is a sum of energies."""

from math import prod

from ..algebra import Expression, Index, Tensor, define, delta
from ..algebra.spaces import fresh_indices
from .spaces import A, B, I, J, a, b, i, j
from .tensors import PAIR_SYMMETRY, e_o, e_v, t2

right_side = Tensor("right_side", t2.spaces, symmetry=PAIR_SYMMETRY)
"""This is Λ less `doubles_source`, in the eigenvectors of the Fock matrices."""

t2_eigen = define(
    "t2_eigen", [i, j, a, b], right_side[i, j, a, b], over=e_v[a] + e_v[b] - e_o[i] - e_o[j], symmetry=PAIR_SYMMETRY
)


def padded(block: Tensor, *indices: Index) -> Expression:
    """Return a tensor over the fragments at indices over all orbitals, where it is zero outside the fragments."""
    inside = fresh_indices(block.spaces, indices)
    return prod(map(delta, indices, inside), start=block.at(inside))


t2_fragment = define(
    "t2_fragment",
    [i, j, a, b],
    delta(i, I) * delta(j, J) * delta(a, A) * delta(b, B) * t2[I, J, A, B],
    symmetry=PAIR_SYMMETRY,
)
