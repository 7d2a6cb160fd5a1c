"""The working equations of an open shell, in spin orbitals. Their alpha and beta blocks are derived, never typed.

The names are those of `tnmpcc.networks`, but the spaces `occupied` and `virtual` run over the orbitals of both spins,
and `t2` is antisymmetric. `tensors` has the inputs and the dressed Hamiltonian, `equations` both levels and the energy,
`densities` what natural orbitals are taken from, and `triples` has (T).
`spins` has `SPIN`, which splits them all.
"""

from ..glossary import MEANINGS
from .equations import (
    Fh_oo,
    Fh_vv,
    ccsd_doubles,
    ccsd_singles,
    correlation_energy,
    doubles_source,
    energy_matrix,
    environment_singles,
    t2_eigen,
)
from .spins import SPIN
from .tensors import (
    Ft_oo,
    Ft_ov,
    Ft_vo,
    Ft_vv,
    J_oo,
    J_ov,
    J_vo,
    J_vv,
    Jt_oo,
    Jt_vo,
    Jt_vv,
    P,
    X,
    dressed,
    e_o,
    e_v,
    f_oo,
    f_ov,
    f_vo,
    f_vv,
    occupied,
    right_side,
    t1,
    t2,
    v,
    virtual,
)  # fmt: skip

# fmt: off
__all__ = [  # noqa: RUF022
    "SPIN", "P", "v", "dressed",
    "occupied", "virtual", "f_oo", "f_ov", "f_vo", "f_vv", "J_oo", "J_ov", "J_vo", "J_vv", "t1", "t2",
    "X", "Ft_oo", "Ft_ov", "Ft_vo", "Ft_vv", "Jt_oo", "Jt_vo", "Jt_vv",
    "Fh_oo", "Fh_vv", "environment_singles", "doubles_source", "t2_eigen", "right_side", "e_o", "e_v",
    "ccsd_singles", "ccsd_doubles", "correlation_energy", "energy_matrix",
]
# fmt: on

for _name in __all__[__all__.index("occupied") :]:
    globals()[_name].home = __name__, _name
    globals()[_name].meaning = MEANINGS.get(_name, globals()[_name].meaning)
