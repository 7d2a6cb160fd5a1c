"""What a calculation will need, known before its SCF: for `cost`, and to refuse a `run` that cannot fit."""

from __future__ import annotations

import os
import resource
from math import ceil
from typing import Any

from pyscf import df

from ..chemistry import scratch
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals import guesses
from ..chemistry.orbitals.frozen import core_sizes
from ..chemistry.orbitals.partition import avas_references
from ..errors import MemoryLimitError, warn_caller
from ..factorizations.selection import select_factorizations
from ..methods.doubles import quadrature_for, quadrature_tolerance
from ..networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from ..reports import CostReport
from ..solvers import MPCC
from ..stages.model import Model
from ..stages.plans.choice import resolve_factors
from ..stages.plans.memory import MB, held_bytes, least_memory
from ..stages.plans.planning import NotEnoughMemory, plan_stages
from ..stages.triples import triples_network, triples_plan

ESTIMATED = "O_F", "V_F", "α"
SCF_MATRICES = 12
"""An SCF holds more than this many matrices over the basis."""


def estimated_model(cc: MPCC, factors: Any = None, *, at_least: bool = False) -> Model:
    """With `at_least`, the estimated sizes err on the small side."""
    mol = cc.mol
    frozen = int(core_sizes(mol).sum()) if cc.frozen else 0
    occ, vir = max(mol.nelectron // 2 - frozen, 0), int(mol.nao) - mol.nelectron // 2
    references = avas_references(mol, cc.fragment).values()
    sizes = [guesses.fragment_size(mol, reference, with_cut_bonds=not at_least) for reference in references]
    for number, fragment in enumerate(cc.fragment):
        if fragment.natural is not None and not (at_least and fragment.natural):
            sizes[number] = guesses.with_natural_orbitals(sizes[number], fragment.natural, (occ, vir))
    points = quadrature_for(*guesses.orbital_energy_limits(mol, bool(frozen)), quadrature_tolerance(cc.conv_tol))
    spaces = {
        occupied: occ,
        virtual: vir,
        auxiliary: int(auxiliary_molecule(mol, cc.auxbasis, warn_caller).nao),
        fragment_occupied: min(sum(size[0] for size in sizes if all(size)), occ),
        fragment_virtual: min(sum(size[1] for size in sizes if all(size)), vir),
        quadrature: max(len(points) - 2 * at_least, 1),
    }
    model = Model.of(spaces, select_factorizations(factors or cc.factors), cc.objective)
    return model.for_tolerances(cc.conv_tol, cc.conv_tol_normt)


def cost_report(cc: MPCC, workers: int | None, triples: dict[str, bool] | None, *, cap_is_given: bool) -> CostReport:
    """Unless the user has set a cap, a job that is too large for the default is planned for one that it fits."""

    def model_for(factors: Any) -> Model:
        model = estimated_model(cc, factors)
        return model if workers is None else model.on_workers(workers)

    cap = cc.max_memory * MB - (held := held_bytes())
    choice = resolve_factors(cc.factors, model_for, cap)
    model = model_for(choice.factors)
    while True:
        try:
            plans = plan_stages(model, cap)
            break
        except NotEnoughMemory as error:
            if cap_is_given:
                raise _refusal(cc, model, error, cc.max_memory) from None
            cap = 4 * error.needed_bytes
    if cap + held > 1.001 * cc.max_memory * MB:
        warn_caller(
            f"this calculation does not fit in the default --max-memory of {cc.max_memory:g} MB. "
            f"The report is for --max-memory {ceil((cap + held) / MB)}."
        )
    ample = plans if cap_is_given else plans.within(cap + 4 * _triples_inputs(model))
    return plans.report(
        {"estimated": list(ESTIMATED), **choice.remarks}, triples_plan(ample, **triples) if triples else None
    )


def _triples_inputs(model: Model) -> int:
    return model.stored_bytes(auxiliary, virtual, virtual) + model.stored_bytes(occupied, occupied, virtual, virtual)


def refuse_if_too_large(cc: MPCC, triples: dict[str, bool] | None = None) -> None:
    """Plans are made only if the memory is tight; the run's own, for the true sizes, have the last word."""
    limit = min(cc.max_memory, _machine_megabytes())
    model, room = estimated_model(cc, at_least=True), limit * MB - held_bytes()
    ample = model.solver_bytes + model.setup_bytes + 12 * model.bytes(auxiliary, occupied, virtual)
    ample += 12 * model.bytes(occupied, virtual, virtual) + 4 * model.bytes(auxiliary, fragment_virtual, virtual)
    ample += 4 * model.bytes(fragment_occupied, occupied, virtual, virtual) * (model.sizes[fragment_virtual] > 50)
    if cc.client is None and ample > room and model.bytes(occupied, virtual):
        try:
            plan_stages(model, room)
        except NotEnoughMemory as error:
            raise _refusal(cc, estimated_model(cc), error, limit) from None
    if cc.client is None and triples and not triples["fragment_only"] and _triples_inputs(model) > room / 20:
        triples_network(model.sizes, model.entry_bytes).plan(room)
    _check_scf(cc._scf, limit)


def _check_scf(mf: Any, limit: float) -> None:
    size, fitting = int(mf.mol.nao), int(df.make_auxmol(mf.mol, mf.with_df.auxbasis).nao)
    if (needed := (8 * (SCF_MATRICES * size**2 + 2 * fitting**2) + held_bytes()) / MB) > limit:
        raise MemoryLimitError(
            f"the SCF alone needs {ceil(needed)} MB or more, not {limit:g}. Raise --max-memory.", needed
        )
    if shortage := scratch.shortage("the SCF's integrals", scratch.scf_files(mf)):
        raise MemoryLimitError(shortage)


def _refusal(cc: MPCC, model: Model, error: NotEnoughMemory, limit: float) -> MemoryLimitError:
    is_near = error.needed_bytes < 5 * limit * MB  # otherwise a closer figure is not worth the wait
    needed = ceil(((least_memory(model, error, step=1.5) if is_near else error.needed_bytes) + held_bytes()) / MB) + 60
    has = f"--max-memory is {limit:g}" if limit == cc.max_memory else f"this machine allows {limit:.0f}"
    return MemoryLimitError(
        f"this calculation needs max_memory={needed} MB or more, and {has}. Raise --max-memory, or use a smaller "
        "--fragment, --frozen-core or a smaller basis; `tnmpcc cost` shows where the memory goes.",
        needed,
    )


def _machine_megabytes() -> float:
    physical, (address_space, _) = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        resource.getrlimit(resource.RLIMIT_AS),
    )
    return (physical if address_space == resource.RLIM_INFINITY else min(physical, address_space)) / MB
