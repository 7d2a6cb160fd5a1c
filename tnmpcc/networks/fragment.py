"""The fragment problem's own tensors: a small non-Hermitian Hamiltonian and its amplitudes."""

from ..algebra import Access, Tensor
from ..algebra.spaces import fresh_indices
from .dressing import Ft_oo, Ft_ov, Ft_vo, Ft_vv, Jt_oo, Jt_vo, Jt_vv
from .spaces import fragment_occupied, fragment_virtual, occupied, virtual
from .tensors import J_oo, J_ov, J_vo, J_vv, f_oo, f_ov, f_vo, f_vv, t1, t2

SUBSPACES = {occupied: fragment_occupied, virtual: fragment_virtual}

# fmt: off
DRESSED: dict[Tensor, Tensor] = {
    f_oo: Ft_oo, f_ov: Ft_ov, f_vo: Ft_vo, f_vv: Ft_vv,
    J_oo: Jt_oo, J_ov: J_ov, J_vo: Jt_vo, J_vv: Jt_vv,
}
"""The fragment block of each value takes the place of its key in the fragment problem."""
# fmt: on


def fragment_block(tensor: Tensor) -> Access:
    return tensor.at(fresh_indices(SUBSPACES.get(space, space) for space in tensor.spaces))


HAMILTONIAN = {
    bare: Tensor(f"W{bare.name}", fragment_block(bare).spaces, meaning=f"the fragment's block of {dressed}")
    for bare, dressed in DRESSED.items()
}
s1 = Tensor("s1", fragment_block(t1).spaces, meaning="the change in the fragment's singles")
s2 = Tensor("s2", fragment_block(t2).spaces, symmetry=t2.symmetries, meaning="the fragment's doubles")
