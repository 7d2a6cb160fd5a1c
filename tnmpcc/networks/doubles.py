"""The formula of the environment's doubles, in the eigenvectors of Fh_oo and Fh_vv. There 𝓛 is a sum of energies."""

from ..algebra import Tensor, define
from .spaces import a, b, i, j
from .tensors import PAIR_SYMMETRY, e_o, e_v, t2

right_side = Tensor("right_side", t2.spaces, symmetry=PAIR_SYMMETRY)
"""This is Λ less `doubles_source`, in the eigenvectors of the Fock matrices."""

t2_eigen = define(
    "t2_eigen", [i, j, a, b], right_side[i, j, a, b], over=e_v[a] + e_v[b] - e_o[i] - e_o[j], symmetry=PAIR_SYMMETRY
)
