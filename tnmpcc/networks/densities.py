"""The densities of each fragment's own MP2 pairs, whose eigenvectors are its natural orbitals and those of its bath.

x runs over the fragments or the tiles, and p over the occupied orbitals of one, which T picks and weighs.
"""

from ..algebra import Definition, define
from .channels import OCCUPIED, VIRTUAL
from .spaces import a, alpha, b, c, i, j, k, l, stack
from .tensors import PAIR_SYMMETRY, e_o, e_v, g

x = stack.index("x")
p = OCCUPIED.member.index("p")
T = OCCUPIED.to_members
w_o = OCCUPIED.decays
w_v = VIRTUAL.decays

t = define("t", [i, j, a, b], g[i, a, j, b], over=e_o[i] + e_o[j] - e_v[a] - e_v[b], symmetry=PAIR_SYMMETRY)
"""These are MP2's doubles in canonical orbitals."""

mp2_opposite_spins = define("mp2_opposite_spins", [], g[i, a, j, b] * t[i, j, a, b])
mp2_energy = define("mp2_energy", [], 2 * mp2_opposite_spins[()] - g[i, b, j, a] * t[i, j, a, b])
"""This is the whole molecule's energy, which a domain takes from the same doubles as its densities."""
mp2_share = define("mp2_share", [], OCCUPIED.projector[i, k] * (2 * g[i, a, j, b] - g[i, b, j, a]) * t[k, j, a, b])
"""This is the MP2 energy of a tile's own pairs, by which its (T) is extrapolated."""


def _densities(s: Definition, r: Definition) -> list[Definition]:
    """Return the occupied and the virtual density, as sums of squares of the singlet and the triplet pairs."""
    occupied = s[x, p, k, a, b] * s[x, p, l, a, b] + 3 * r[x, p, k, a, b] * r[x, p, l, a, b]
    virtual = s[x, p, j, a, c] * s[x, p, j, b, c] + 3 * r[x, p, j, a, c] * r[x, p, j, b, c]
    return [define("density_oo", [x, k, l], occupied / 2), define("density_vv", [x, a, b], virtual / 2)]


def _own(name: str, doubles: Definition) -> Definition:
    return define(name, [x, p, j, a, b], T[x, p, i] * doubles[i, j, a, b], keep=True)


def _from_all_pairs(t: Definition) -> list[Definition]:
    """Return the densities from all doubles, whose singlets and triplets then serve every fragment."""
    singlets = define("singlets", [i, j, a, b], t[i, j, a, b] + t[j, i, a, b], keep=True)
    triplets = define("triplets", [i, j, a, b], t[i, j, a, b] - t[j, i, a, b], keep=True)
    return _densities(_own("singlets_F", singlets), _own("triplets_F", triplets))


def _from_own_pairs(t: Definition) -> list[Definition]:
    """Return the densities from the fragments' own pairs t[x,p,j,a,b], where the other doubles are never made."""
    singlets = define("singlets_F", [x, p, j, a, b], t[x, p, j, a, b] + t[x, p, j, b, a], keep=True)
    triplets = define("triplets_F", [x, p, j, a, b], t[x, p, j, a, b] - t[x, p, j, b, a], keep=True)
    return _densities(singlets, triplets)


_decays = w_o[alpha, i] * w_o[alpha, j] * w_v[alpha, a] * w_v[alpha, b]
_laplace_pairs = define("t_F", [x, p, j, a, b], -T[x, p, i] * g[i, a, j, b] * _decays)
MP2_DENSITIES = {"denominators": _from_all_pairs(t), "laplace": _from_own_pairs(_laplace_pairs)}
"""Each form of the doubles has its densities here."""

e_F = define("ε_F", [x, p], T[x, p, i] * e_o[i])
_rough_pairs = define("t_F", [x, p, j, a, b], T[x, p, i] * g[i, a, j, b], over=e_F[x, p] + e_o[j] - e_v[a] - e_v[b])
ROUGH_DENSITIES = _from_own_pairs(_rough_pairs)
"""These take the diagonal of f as the energies of any orbitals. That is good enough for a bath, and only quartic."""
