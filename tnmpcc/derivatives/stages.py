"""The two parts of the Lagrangian, as stages that are ordered but never run: only their adjoints are.

Their unknowns are the singles and Λ, which stands for the fragments' doubles. Each stage has two phases, with the
diagonalization of the Fock matrices between them. With `held` false there are no fragments, so it is MP2's.
"""

from __future__ import annotations

from functools import partial

from ..algebra import Expression, define
from ..methods.formulator import Formulator, together
from ..methods.iterations import high_level_residuals, low_level_residuals
from ..methods.method import Formulations, Stage, When
from ..networks.local import local_share

ITERATIONS = 12
"""A typical solve for the multipliers takes this many iterations."""


def fock(model: Formulator) -> Formulations:
    return {"explicit": [together(list, model.method.fock)]}


def _after_fock(model: Formulator, formulations: Formulations) -> Formulations:
    return {form: [*fock(model)["explicit"], *phases] for form, phases in formulations.items()}


def energy(model: Formulator, *, held: bool) -> Formulations:
    """Return the energy's stage. A local energy takes the fragments' own pairs from MPCC, and the rest from MP2."""
    method = model.method
    counted = model.method.energy
    if model.is_local:
        matrices = zip(method.energy_matrices, method.channels, strict=True)
        own = sum((local_share("share", matrix, x.occupied).whole for matrix, x in matrices), Expression())
        counted = define("local_energy", [], own if held else method.energy.whole - own)
    return _after_fock(model, model.on_all_amplitudes({"energy": counted}, held=held))


def residuals(model: Formulator, *, held: bool) -> Formulations:
    """Return the stage of the low level's residuals, and of the fragments' blocks of the high level's."""
    method = model.method
    formulations = model.on_all_amplitudes(
        low_level_residuals(method), high_level_residuals(method) if held else {}, held=held
    )
    return _after_fock(
        model, {form: [[low, model.fragment_blocks(high)]] for form, ((low, high),) in formulations.items()}
    )


FOCK = Stage("fock", fock, when=When.REQUEST)
ENERGY = {held: Stage("energy", partial(energy, held=held), when=When.REQUEST) for held in (False, True)}
RESIDUALS = {
    held: Stage("residuals", partial(residuals, held=held), when=When.REQUEST, runs=ITERATIONS)
    for held in (False, True)
}
