"""The stock method for open shells, and how any method in spin orbitals becomes one with a channel for each spin."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..algebra import Definition, Tensor
from ..networks import unrestricted as u
from ..networks.unrestricted import SPIN, densities, triples
from ..networks.unrestricted.spins import ALPHA, BETA, BOTH_SPINS, opposite_spins
from ..networks.unrestricted.tensors import COUNTERPARTS, SPIN_ORBITALS
from .closed_shell import CCSD, MP2_SHARE, OPPOSITE_SPINS, STAGES, triples_stage
from .correction import COULOMB_VECTOR, EXACT_PRODUCTS_BY_SPIN
from .formulator import Formulator
from .method import Doubles, Formulations, Method, Singles


def _block(tensor: Tensor, spins: str = "") -> Any:
    """Return a tensor's block for these spins. A block that vanishes is a definition without terms."""
    if block := SPIN.blocks(tensor).get(spins):
        return block
    indices = (SPIN.space(x.space, spin).index(x.name) for x, spin in zip(tensor.whole.indices, spins, strict=True))
    return Definition(f"{tensor.name}_{spins}", indices, ())


def _by_space(matrices: Iterable[Tensor]) -> dict[Any, Any]:
    """Return the alpha and the beta block of each matrix, or stack of matrices, under the space of its orbitals."""
    blocks = (_block(matrix, spins) for matrix in matrices for spins in ("aa", "bb"))
    return {block.spaces[-1]: block for block in blocks}


def by_spin(method: Method) -> Method:
    """Return a method over spin orbitals as a method on the alpha and beta blocks of its amplitudes."""
    amplitudes = [
        replace(kind, **{role: _block(tensor, spins) for role, tensor in vars(kind).items()})
        for kind in method.amplitudes
        for spins in SPIN.blocks(kind.tensor)
    ]
    energy = _block(method.energy)
    matrices = tuple(_by_space(method.energy_matrices).values())
    stock = [*SPIN.blocks(u.correlation_energy).values(), *SPIN.blocks(u.energy_matrix).values()]
    return replace(
        method,
        channels=[ALPHA, BETA],
        amplitudes=amplitudes,
        fock=_by_space(method.fock.values()),
        energy=energy,
        energy_matrix=matrices or None,
        dressed={_block(x, spins): _block(y, spins) for x, y in method.dressed.items() for spins in ("aa", "bb")},
        opposite_spins={x: opposite_spins(x) for x in (energy, *matrices) if x in stock},
    )


def natural_orbitals(model: Formulator) -> Formulations:
    """Return the stage that gives the fragments' MP2 densities, and for a domain the whole molecule's MP2 energy."""
    energy = _block(densities.mp2_energy)
    mp2 = {"energy": energy, "opposite_spins": opposite_spins(energy)} if model.has_domain else {}
    return model.in_each_form("denominators", lambda form: [[_by_space(densities.MP2_DENSITIES[form]) | mp2]])


def mp2_share(model: Formulator) -> Formulations:
    return {"explicit": [[{"energy": _block(densities.mp2_share)}]]}


def bath_densities(model: Formulator) -> Formulations:
    return {"explicit": [[_by_space(densities.ROUGH_DENSITIES)]]}


def triples_energy(model: Formulator) -> Formulations:
    energy = triples.local_triples_energy if model.is_local else triples.triples_energy
    return {"explicit": [model.on_factors("triples", {"energy": _block(energy)})]}


_DENSITIES = {"natural_orbitals": natural_orbitals, "bath_densities": bath_densities}
OPEN_SHELL_STAGES = tuple(replace(stage, outputs=_DENSITIES.get(stage.name, stage.outputs)) for stage in STAGES)
"""These stages serve any method in spin orbitals."""

# fmt: off
UCCSD = Method(
    "UMPCC",
    channels=[SPIN_ORBITALS],
    amplitudes=[
        Singles(u.t1, low_level=u.environment_singles, high_level=u.ccsd_singles),
        Doubles(u.t2, source=u.doubles_source, formula=u.t2_eigen, high_level=u.ccsd_doubles),
    ],
    fock={u.occupied: u.Fh_oo, u.virtual: u.Fh_vv},
    energy=u.correlation_energy,
    energy_matrix=u.energy_matrix,
    dressed={COUNTERPARTS[bare]: COUNTERPARTS[dressed] for bare, dressed in CCSD.dressed.items()},
    correction=EXACT_PRODUCTS_BY_SPIN,
    stages=(
        *OPEN_SHELL_STAGES, COULOMB_VECTOR, OPPOSITE_SPINS,
        replace(MP2_SHARE, outputs=mp2_share), triples_stage(triples_energy, BOTH_SPINS),
    ),
)
"""The default method on a UHF or ROHF mean field: `CCSD` in spin orbitals."""
# fmt: on
object.__setattr__(UCCSD, "home", (__name__, "UCCSD"))
