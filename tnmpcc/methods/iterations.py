"""The stages of the iterations. They are put together from a method's declarations, so they serve every method."""

from __future__ import annotations

from dataclasses import replace

from ..algebra import Tensor, define, restrict, substitute
from ..algebra.spaces import fresh_indices
from ..networks.spaces import stack
from .doubles import solved, transformed
from .formulator import Equations, Formulator, together
from .method import Formulations, Method, Phases, Scope, Stage, When


def low_level_residuals(method: Method) -> Equations:
    return {name: block.low_level for name, block in method.singles.items()}


def high_level_residuals(method: Method) -> Equations:
    return {block.tensor.name: block.high_level for block in method.amplitudes}


def environment(model: Formulator) -> Formulations:
    """Return the environment's stage.

    Its three phases give the Fock matrices, the fragments' doubles at Λ = 0, and the residual of the singles.
    """
    method = model.method
    fock, singles, sources = model.on_factors("environment", method.fock, low_level_residuals(method), model.sources)

    def phases(form: str) -> Phases:
        free = model.closed_doubles(form, sources, held=False)
        return [fock], [model.fragment_blocks(free)], model.with_doubles(model.closed_doubles(form, sources), singles)

    return model.in_each_form("laplace", phases)


def multipliers(model: Formulator) -> Formulations:
    """Return the stage that gives the fragments' blocks of 𝓛⁻¹Λ."""
    method = model.method
    return model.in_each_form(
        "laplace", lambda form: [[model.fragment_blocks({x: solved(method, x, form) for x in method.doubles})]]
    )


def downfolding(model: Formulator) -> Formulations:
    """Return the stage that gives the fragments' blocks of the high-level residuals and the dressed Hamiltonian."""
    method = model.method
    dressed = {own: method.dressed.get(bare, bare) for bare, own in method.hamiltonian.items()}
    groups = model.on_factors("downfolding", high_level_residuals(method), dressed)
    return model.on_all_amplitudes(*groups, fragment_blocks=True)


def energy(model: Formulator) -> Formulations:
    return model.on_all_amplitudes(*model.on_factors("energy", {"energy": model.method.energy}))


def fragment(model: Formulator) -> Formulations:
    """Return the stage that gives the high level's residuals, with every index in one fragment."""
    residuals = high_level_residuals(model.method)
    if "fragment" in model.factor_stages:
        (residuals,) = together(model.forms.applied, residuals)
    return _in_one_fragment(model.method, residuals)


def fragment_energy(model: Formulator) -> Formulations:
    return _in_one_fragment(model.method, {"energy": model.method.energy})


def _in_one_fragment(method: Method, equations: Equations) -> Formulations:
    # The blocks that are transposes of others in the molecule are inputs of their own here.
    opaque = {bare: Tensor(bare.name, bare.spaces) for bare in method.bare}
    subspaces = {space: side.fragments for space, side in method.sides.items()}
    inputs = {opaque[bare]: own for bare, own in method.hamiltonian.items()}
    inputs |= {method.tensors[name]: unknown for name, unknown in method.unknowns.items()}
    return {"explicit": [together(lambda x: substitute(restrict(substitute(x, opaque), subspaces), inputs), equations)]}


def bath(model: Formulator) -> Formulations:
    """Return the whole method on a bath's orbitals.

    One phase gives the Fock matrices, the next the residuals and doubles.
    """
    method = model.method
    doubles = model.closed_doubles("denominators", model.sources)
    low_level, high_level = model.with_doubles(doubles, low_level_residuals(method), high_level_residuals(method))
    (fock,) = together(list, method.fock)
    return {"denominators": [[fock], [low_level, model.fragment_blocks(high_level), model.fragment_blocks(doubles)]]}


def bath_integrals(model: Formulator) -> Formulations:
    """Return the stage that gives J in each bath's orbitals, and the fragments' exact rows of factorized blocks."""
    method = model.method
    blocks = {}
    rows = {}
    for name, tensor in method.integrals.items():
        Q, p, q = tensor.whole.indices
        left = method.sides[p.space]
        right = method.sides[q.space]
        x, m, n, own, member = fresh_indices([stack, left.bath, right.bath, left.fragments, left.member], [Q, p, q])
        in_bath = left.to_bath[x, p, m] * tensor[Q, p, q] * right.to_bath[x, q, n]
        blocks[tensor] = define(f"{tensor}_bath", [x, Q, m, n], in_bath)
        if tensor not in model.constants:
            forms = replace(model.forms, single={name: model.forms.single[name]})
            (blocks[tensor],) = forms.singly_applied([blocks[tensor]])
            exact = left.selector[x, member, own] * tensor[Q, own, q] * right.to_bath[x, q, n]
            rows[tensor] = define(f"{tensor}_rows", [x, Q, member, n], exact)
    return {"explicit": [[blocks, rows]]}


def all_doubles(model: Formulator) -> Formulations:
    """Return the stage that gives the doubles of the whole molecule in other orbitals."""
    method = model.method
    rotated = {}
    for name in method.doubles:
        old = method.tensors[name].whole
        new = fresh_indices(method.sides[space].other for space in old.spaces)
        rotated[name] = define(f"{name}_rotated", new, transformed(method, old, new, lambda x, p, q: x.rotation[p, q]))
    return model.on_all_amplitudes(rotated)


ITERATIONS = (
    # The environment is meant to need no more memory than the integrals do.
    Stage("environment", environment, runs=20, on_workers=True, hoist_exponent=3, reported_as="environment"),
    Stage("multipliers", multipliers, Scope.FRAGMENTS, runs=50, interrupts="environment"),
    Stage(
        "downfolding",
        downfolding,
        runs=8,
        runs_if_large=13,
        on_workers=True,
        reads_fragment_rows=True,
        reported_as="downfolding",
    ),
    # A large fragment's Hamiltonian changes too often to be worth hoisting. That memory serves the downfolding.
    Stage("fragment", fragment, Scope.FRAGMENT, runs=30, runs_if_large=1, reported_as="fragment"),
    Stage("fragment_energy", fragment_energy, Scope.FRAGMENT),
    Stage("energy", energy, when=When.WHOLE_ENERGY, on_workers=True, runs_alone=True, reported_as="energy"),
    Stage("bath", bath, Scope.BATH, When.BATH, runs=25, reported_as="fragment"),
    Stage("bath_integrals", bath_integrals, when=When.BATH, on_workers=True, runs_alone=True, reads_fragment_rows=True),
    Stage("doubles", all_doubles, when=When.REQUEST, on_workers=True, leaves_outputs=True),
)
