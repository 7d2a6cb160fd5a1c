"""The working equations put together for each stage, in the chosen forms of integrals and doubles."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .. import networks
from ..algebra import Access, Definition, Expression, Tensor, define, restrict, substitute
from ..algebra.definitions import dependencies
from ..factorizations.rewriting import apply_forms
from ..networks import J_vv, t1, t2
from ..networks.bath import BATH_INTEGRALS, density_oo, density_vv, fragment_rows
from ..networks.energy import opposite_spin_energy
from ..networks.fragment import DRESSED, HAMILTONIAN, SUBSPACES, fragment_block, s1, s2
from ..networks.spaces import A, B, I, J, Q, a, b, c, d, i, j, k, l, occupied, virtual
from ..stages.model import Model
from .doubles import FORMS, multipliers, with_denominators, with_laplace

Phases = Sequence[Sequence[Definition | Access]]
Formulations = dict[str, Phases]
"""One stage in each form of the doubles that it may use, the usual one first."""

ENVIRONMENT = networks.Fh_oo, networks.Fh_vv, networks.environment_singles, networks.doubles_source
FRAGMENT_ROWS = J_vv[Q, A, c]
"""All that the fragment's residual needs of J_vv."""

to_occupied = Tensor("R_o", [occupied, occupied])
to_virtual = Tensor("R_v", [virtual, virtual])


def formulations_of(model: Model, stage: str) -> Formulations:
    return _STAGES[stage](model)


def environment(model: Model) -> Formulations:
    """In three phases: the Fock blocks; the fragment doubles at Λ = 0; the singles residual."""
    fock_oo, fock_vv, singles, source = model.on_factors("environment", _current(model, *ENVIRONMENT))

    def phases(form: str) -> Phases:
        free = _solved(model, form, -source[k, l, c, d])
        (residual,) = substitute([singles], {t2: _doubles(model, form, source)})
        return [fock_oo, fock_vv], [free[I, J, A, B]], [residual]

    return _formulations(model, "laplace", phases)


def multiplier_response(model: Model) -> Formulations:
    """The fragment block of 𝓛⁻¹Λ."""
    return _formulations(model, "laplace", lambda form: [[_solved(model, form, multipliers[I, J, A, B])[I, J, A, B]]])


def downfolding(model: Model) -> Formulations:
    """The fragment blocks of the two residuals, then of the dressed Hamiltonian."""
    equations = _current(model, networks.ccsd_singles, networks.ccsd_doubles, *DRESSED.values())
    return _with_doubles(model, model.on_factors("downfolding", equations), fragment_block)


def fragment(model: Model) -> Formulations:
    return _in_fragment(model, networks.ccsd_singles, networks.ccsd_doubles)


def fragment_energy(model: Model) -> Formulations:
    return _in_fragment(model, networks.correlation_energy)


def bath_densities(model: Model) -> Formulations:
    return {"explicit": [[density_oo, density_vv]]}


def bath_integrals(model: Model) -> Formulations:
    """The three blocks, and then the fragment's exact rows of the last if that comes from factors."""
    blocks = list(BATH_INTEGRALS.values())
    return {
        "explicit": [
            blocks if J_vv in model.constants else [*apply_forms(blocks, {"vv": model.forms["vv"]}), fragment_rows]
        ]
    }


def bath(model: Model) -> Formulations:
    """MPCC on the bath's orbitals. In two phases: the Fock blocks; the residuals and the fragment's doubles."""
    stock = networks.Fh_oo, networks.Fh_vv, networks.doubles_source
    fock_oo, fock_vv, source = _current(model, *stock)
    doubles = _doubles(model, "denominators", source)
    residuals = _current(model, networks.environment_singles, networks.ccsd_singles, networks.ccsd_doubles)
    singles, *in_fragment = substitute(residuals, {t2: doubles})
    return {"denominators": [[fock_oo, fock_vv], [singles, *map(fragment_block, (*in_fragment, doubles))]]}


def coulomb_vector(model: Model) -> Formulations:
    """X on the exact integrals, for a pass of the correction."""
    return {"explicit": [[networks.X]]}


def energy(model: Model) -> Formulations:
    equations = model.on_factors("energy", _current(model, networks.correlation_energy))
    return _with_doubles(model, equations, lambda energy: energy.whole)


def opposite_spins(model: Model) -> Formulations:
    equations = model.on_factors("energy", [opposite_spin_energy])
    return _with_doubles(model, equations, lambda energy: energy.whole)


def all_doubles(model: Model) -> Formulations:
    """All of t2, in other orbitals."""
    rotated = to_occupied[i, k] * to_occupied[j, l] * to_virtual[a, c] * to_virtual[b, d] * t2[k, l, c, d]
    return _with_doubles(model, [define("t2_rotated", [i, j, a, b], rotated)], lambda doubles: doubles.whole)


def _current(model: Model, *stock: Tensor) -> list[Definition]:
    return [model.equations.get(x) or define(x.name, x.whole.indices, x.whole) for x in stock]


def _formulations(model: Model, usual: str, phases: Callable[[str], Phases]) -> Formulations:
    forms = dict.fromkeys([usual, *FORMS]) if model.doubles == "auto" else [model.doubles]
    if model.equations[networks.t2_eigen] is not networks.t2_eigen:
        forms = ["denominators"]
    return {form: phases(form) for form in forms}


def _with_doubles(model: Model, equations: list[Definition], part: Callable[[Tensor], Access]) -> Formulations:
    """Equations with the doubles that the environment gives, on whatever integrals that sees."""
    (source,) = model.on_factors("environment", _current(model, networks.doubles_source), suffix="_env")
    return _formulations(
        model,
        "denominators",
        lambda form: [[part(x) for x in substitute(equations, {t2: _doubles(model, form, source)})]],
    )


def _in_fragment(model: Model, *stock: Definition) -> Formulations:
    equations = _current(model, *stock)
    # The blocks that are transposes of others in the molecule are inputs of their own here.
    opaque = {x: Tensor(x.name, x.spaces) for x in dependencies(equations) if x in HAMILTONIAN}
    confined = restrict(substitute(equations, opaque), SUBSPACES)
    return {"explicit": [substitute(confined, {t1: s1, t2: s2} | {opaque[x]: HAMILTONIAN[x] for x in opaque})]}


def _doubles(model: Model, form: str, source: Definition) -> Definition:
    return _solved(model, form, multipliers[I, J, A, B] - source[k, l, c, d])


def _solved(model: Model, form: str, right_side: Expression) -> Definition:
    return (
        with_laplace(right_side)
        if form == "laplace"
        else with_denominators(right_side, model.equations[networks.t2_eigen])
    )


_STAGES = {
    "environment": environment,
    "multipliers": multiplier_response,
    "downfolding": downfolding,
    "fragment": fragment,
    "fragment_energy": fragment_energy,
    "bath_densities": bath_densities,
    "bath_integrals": bath_integrals,
    "bath": bath,
    "coulomb_vector": coulomb_vector,
    "energy": energy,
    "opposite_spins": opposite_spins,
    "doubles": all_doubles,
}
