"""The spaces, integrals and amplitudes over spin orbitals, and the Hamiltonian transformed by the singles."""

from collections.abc import Mapping

from ...algebra import Access, Expression, Index, Space, Tensor, define
from ...algebra.substitution import moved
from .. import correction, dressing, tensors, triples
from ..channels import CLOSED_SHELL
from ..spaces import Q

SPACES: dict[Space, Space] = {}
"""Each space of spatial orbitals maps to its space of spin orbitals."""
for _space in *CLOSED_SHELL.spaces, triples.orbital:
    _parent = _space.parent and SPACES[_space.parent]
    _letters = " ".join(_space.letters)
    SPACES[_space] = Space(_space.symbol, _letters, grows=_space.grows, parent=_parent, meaning=_space.meaning)

_INPUTS = moved([*CLOSED_SHELL.tensors, tensors.t1, triples.P_o, triples.P_v], SPACES, {})
SPIN_ORBITALS = CLOSED_SHELL.mapped(lambda item: SPACES.get(item) or _INPUTS[item])
"""This channel has the spin orbitals of an open shell, with their blocks of f and J. Its methods are split by spin."""
SPIN_ORBITALS.home = __name__, "SPIN_ORBITALS"

OCCUPIED, VIRTUAL = SPIN_ORBITALS.sides
occupied = OCCUPIED.whole
virtual = VIRTUAL.whole
e_o = OCCUPIED.energies
e_v = VIRTUAL.energies
i, j, k, l, m = occupied.indices("i j k l m")
a, b, c, d, e = virtual.indices("a b c d e")

f_oo, f_ov, f_vv = SPIN_ORBITALS.fock.values()
J_oo, J_ov, J_vv = SPIN_ORBITALS.integrals.values()
f_vo, J_vo = SPIN_ORBITALS.transposes

orbital = SPACES[triples.orbital]
P_o = _INPUTS[triples.P_o]
P_v = _INPUTS[triples.P_v]

ANTISYMMETRY = [(1, 0, 2, 3), (0, 1, 3, 2)]
t1 = _INPUTS[tensors.t1]
t2 = Tensor("t2", [occupied, occupied, virtual, virtual], antisymmetry=ANTISYMMETRY)
right_side = Tensor("right_side", t2.spaces, antisymmetry=ANTISYMMETRY)

# The dressing and its exact correction are those of a closed shell, except that an orbital holds one electron.
X = define("X", [Q], J_ov[Q, k, c] * t1[k, c])
_DRESSED = [getattr(dressing, x) for x in ("Ft_oo", "Ft_ov", "Ft_vo", "Ft_vv", "Jt_oo", "Jt_vo", "Jt_vv")]
COUNTERPARTS = moved([*_DRESSED, correction.Jt1, correction.JX], SPACES, _INPUTS | {dressing.X: X})
"""A tensor of the closed shell maps to the tensor that stands for it over spin orbitals, if there is one."""
Ft_oo, Ft_ov, Ft_vo, Ft_vv, Jt_oo, Jt_vo, Jt_vv = (COUNTERPARTS[x] for x in _DRESSED)


def v(p: Index, q: Index, r: Index, s: Index) -> Expression:
    """Return the antisymmetrized integral <pq||rs>, as products of J."""
    return _antisymmetrized({"oo": J_oo, "ov": J_ov, "vo": J_vo, "vv": J_vv}, p, q, r, s)


def dressed(p: Index, q: Index, r: Index, s: Index) -> Expression:
    """Return the antisymmetrized integral <pq||rs> after its transformation by the singles, as products of J."""
    return _antisymmetrized({"oo": Jt_oo, "ov": J_ov, "vo": Jt_vo, "vv": Jt_vv}, p, q, r, s)


def _antisymmetrized(blocks: Mapping[str, Tensor], p: Index, q: Index, r: Index, s: Index) -> Expression:
    def J(*pair: Index) -> Access:
        return blocks["".join("o" if index.space.root is occupied else "v" for index in pair)].at((Q, *pair))

    return J(p, r) * J(q, s) - J(p, s) * J(q, r)


def P(first: Index, *others_and_value: Index | Expression) -> Expression:
    """Antisymmetrize a value.

    `P(i, j, x)` is x, less x with i and j swapped. `P(i, j, k, x)` also subtracts x with i and k swapped.
    """
    *others, value = others_and_value
    assert isinstance(value, Expression)
    swapped = (x.renamed({first: y, y: first}) for y in others if isinstance(y, Index) for x in value.terms)
    return value - Expression(swapped)
