"""The working equations, as declarations, and the spaces and tensors that they are written in.

The spaces are `occupied`, `virtual`, `auxiliary`, `fragment_occupied` and `fragment_virtual`. The inputs are `f_oo`,
`f_ov`, `f_vv`, `J_oo`, `J_ov`, `J_vv`, `t1` and `t2`; `f_vo` and `J_vo` are transposes. Every other name is a
`Definition`, whose `formula` prints it, and which the `equations` option of `MPCC` can replace.

The modules build on each other: `spaces`, `tensors`, `dressing`, then `environment`, `ccsd` and `energy`. `fragment`
has the tensors of the fragment's own problem, and `bath` those that choose and fill its bath. `correction`
makes up for the error of a factorized J_vv. `natural` has the densities that enlarge a fragment, and `triples` has (T).
"""

from .ccsd import C, G, K, M, ccsd_doubles, ccsd_singles, unpaired
from .dressing import Fb_oo, Fb_ov, Fb_vo, Fb_vv, Ft_oo, Ft_ov, Ft_vo, Ft_vv, Jt_oo, Jt_vo, Jt_vv, X
from .energy import correlation_energy
from .environment import Fh_oo, Fh_vv, doubles_source, environment_singles
from .spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, virtual
from .tensors import J_oo, J_ov, J_vo, J_vv, f_oo, f_ov, f_vo, f_vv, g, t1, t2, u

# fmt: off
__all__ = [  # noqa: RUF022
    "occupied", "virtual", "auxiliary", "fragment_occupied", "fragment_virtual",
    "f_oo", "f_ov", "f_vo", "f_vv", "J_oo", "J_ov", "J_vo", "J_vv", "t1", "t2", "u", "g",
    "X", "Fb_oo", "Fb_ov", "Fb_vo", "Fb_vv", "Ft_oo", "Ft_ov", "Ft_vo", "Ft_vv", "Jt_oo", "Jt_vo", "Jt_vv",
    "Fh_oo", "Fh_vv", "environment_singles", "doubles_source",
    "M", "G", "K", "C", "unpaired", "ccsd_singles", "ccsd_doubles",
    "correlation_energy",
]
# fmt: on

for _name in __all__:
    globals()[_name].home = __name__, _name
