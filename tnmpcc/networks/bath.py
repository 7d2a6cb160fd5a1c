"""The bath: the orbitals outside the fragment that respond to it most, and the Hamiltonian on them."""

from ..algebra import Tensor, define
from .densities import densities
from .spaces import A, I, Q, a, b, bath_occupied, bath_virtual, i, j, occupied, virtual
from .tensors import J_oo, J_ov, J_vv, g

# First-order doubles on the diagonal of f, of which the densities read only the fragment's pairs.
d_o, d_v = Tensor("d_o", [occupied]), Tensor("d_v", [virtual])
t = define("t", [I, j, a, b], g[I, a, j, b], over=d_o[I] + d_o[j] - d_v[a] - d_v[b])

density_oo, density_vv = densities(t)

m, n = bath_occupied.indices("m n")
e, f = bath_virtual.indices("e f")
B_o, B_v = Tensor("B_o", [occupied, bath_occupied]), Tensor("B_v", [virtual, bath_virtual])

BATH_INTEGRALS = {
    J_oo: define("J_oo_bath", [Q, m, n], B_o[i, m] * J_oo[Q, i, j] * B_o[j, n]),
    J_ov: define("J_ov_bath", [Q, m, e], B_o[i, m] * J_ov[Q, i, a] * B_v[a, e]),
    J_vv: define("J_vv_bath", [Q, e, f], B_v[a, e] * J_vv[Q, a, b] * B_v[b, f]),
}
"""Each value takes the place of its key in the bath's problem."""

fragment_rows = define("J_fv_bath", [Q, A, f], J_vv[Q, A, b] * B_v[b, f])
"""These rows stay exact when J_vv is factorized, as they do in the molecule."""
