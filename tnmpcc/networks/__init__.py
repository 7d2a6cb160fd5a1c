"""The working equations, as declarations, and the spaces and tensors that they are written in.

The spaces are `occupied`, `virtual`, `auxiliary`, `fragment_occupied` and `fragment_virtual`. The inputs are `f_oo`,
`f_ov`, `f_vv`, `J_oo`, `J_ov`, `J_vv`, `t1` and `t2`; `f_vo` and `J_vo` are transposes. The doubles' formula `t2_eigen`
has inputs of its own: `right_side`, `e_o` and `e_v`. Their source may read the fragments' doubles, `t2_fragment`. Every
other name is a `Definition`, whose `formula` prints it, and which the `equations` option of `MPCC` can replace.

The modules build on each other: `spaces`, `tensors`, `dressing`, then `environment`, `doubles`, `ccsd`, `energy` and
its `local` form. `correction` makes up for the error of a factorized J_vv, `densities` choose the orbitals that join a
fragment or its bath, and `triples` has (T). `channels` lists the spaces and tensors by their roles, which is how the
solvers know them. `glossary` says what the symbols mean. `unrestricted` has the same for open shells.
"""

from .ccsd import C, G, K, M, ccsd_doubles, ccsd_singles, unpaired
from .doubles import right_side, t2_eigen, t2_fragment
from .dressing import Fb_oo, Fb_ov, Fb_vo, Fb_vv, Ft_oo, Ft_ov, Ft_vo, Ft_vv, Jt_oo, Jt_vo, Jt_vv, X
from .energy import correlation_energy
from .environment import Fh_oo, Fh_vv, doubles_source, environment_singles
from .glossary import MEANINGS
from .local import energy_matrix
from .spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, virtual
from .tensors import J_oo, J_ov, J_vo, J_vv, e_o, e_v, f_oo, f_ov, f_vo, f_vv, g, t1, t2, u

# fmt: off
__all__ = [  # noqa: RUF022
    "occupied", "virtual", "auxiliary", "fragment_occupied", "fragment_virtual",
    "f_oo", "f_ov", "f_vo", "f_vv", "J_oo", "J_ov", "J_vo", "J_vv", "t1", "t2", "u", "g",
    "X", "Fb_oo", "Fb_ov", "Fb_vo", "Fb_vv", "Ft_oo", "Ft_ov", "Ft_vo", "Ft_vv", "Jt_oo", "Jt_vo", "Jt_vv",
    "Fh_oo", "Fh_vv", "environment_singles", "doubles_source", "t2_eigen", "t2_fragment", "right_side", "e_o", "e_v",
    "M", "G", "K", "C", "unpaired", "ccsd_singles", "ccsd_doubles",
    "correlation_energy", "energy_matrix",
]
# fmt: on

for _name in __all__:
    globals()[_name].home = __name__, _name
    globals()[_name].meaning = MEANINGS.get(_name, globals()[_name].meaning)
