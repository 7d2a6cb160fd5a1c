"""What a calculation will need, known before its SCF: for `cost`, and to refuse a `run` that cannot fit."""

from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from functools import partial
from math import ceil
from typing import Any

from pyscf import df

from ..algebra import Space
from ..analysis.report import report
from ..chemistry import scf_integrals, scratch
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals import guesses
from ..chemistry.orbitals.fragments import is_natural
from ..chemistry.orbitals.frozen import core_sizes
from ..chemistry.orbitals.partition import avas_references, has_amplitudes
from ..errors import MemoryLimitError, warn_caller
from ..factorizations.laplace import quadrature_for
from ..factorizations.selection import select_factorizations
from ..methods.equations import working_method
from ..methods.fragments import Fragments
from ..networks.channels import Channel
from ..reports import CostReport
from ..solvers import MPCC
from ..stages.model import Model, sizes_of
from ..stages.plans.choice import resolve_factors
from ..stages.plans.memory import MB, held_bytes, large_inputs, least_memory, plan_alone
from ..stages.plans.planning import NotEnoughMemory, plan_stages
from ..stages.policy import Policy
from ..stages.setup import in_storage_precision
from ..tiles import Tiled

SCF_MATRICES = 12
"""An SCF holds more than this many matrices over the basis."""


def estimated_model(cc: MPCC, factors: Any = None, *, at_least: bool = False, valence: bool = False) -> Model:
    """Return the model of a calculation from sizes that are estimated without an SCF.

    With `at_least`, the sizes err on the small side. With `valence`, each fragment is as it is before natural orbitals
    join it.
    """
    mol, policy = cc.mol, Policy(cc.conv_tol, cc.conv_tol_normt)
    frozen, method = int(core_sizes(mol).sum()) if cc.frozen else 0, working_method(None, None, is_open=cc._is_open)
    functions = int(auxiliary_molecule(mol, cc.auxbasis, warn_caller).nao)
    spins = [mol.spin, -mol.spin][: len(method.channels)]
    channels = [(max(x - frozen, 0), int(mol.nao) - x) for x in ((mol.nelectron + spin) // 2 for spin in spins)]
    own = map(partial(_fragment_sizes, cc, at_least=at_least, valence=valence), channels, spins)
    counts = {fragment: sum(sizes, ()) for fragment, *sizes in zip(cc.fragment, *own, strict=True)}
    if valence:
        kept = [x for fragment, x in counts.items() if any(x[::2]) and (is_natural(fragment) or cc.domain is not None)]
    else:
        kept = list(filter(has_amplitudes, counts.values()))
    fragments = Fragments(method, tuple(kept))
    if cc.domain and not valence:
        pairs, least = 0 if at_least else _valence_pairs(cc), list(fragments.total.values())
        guessed = [guesses.domain_size(pairs, cc.domain, (*x, functions)) for x in channels]
        orbitals = list(map(max, (size for x in guessed for size in x[:2]), least))
        sizes = sizes_of(fragments, orbitals, max(guessed[0][2], sum(least[:2])))
    else:
        sizes = sizes_of(fragments, sum(channels, ()), functions)
    points = quadrature_for(guesses.orbital_energy_limits(mol, bool(frozen)), policy.quadrature_tolerance)
    sizes[method.quadrature] = max(len(points) - 2 * at_least, 1)
    settings = {"objective": cc.objective, "is_local": cc.energy == "local", "has_domain": cc.domain is not None}
    model = Model.of(fragments, sizes, select_factorizations(factors or cc.factors, is_open=cc._is_open), **settings)
    return model if valence else in_storage_precision(model, policy)


def _fragment_sizes(
    cc: MPCC, orbitals: tuple[int, int], spin: int, *, at_least: bool, valence: bool
) -> Iterator[tuple[int, int]]:
    """Yield each fragment's occupied and virtual size in one channel.

    The channel has `spin` more electrons than the other, and the first fragment is taken to hold those.
    """
    left = orbitals
    for number, reference in avas_references(cc.mol, cc.fragment).items():
        natural = cc.fragment[number].natural
        size = guesses.fragment_size(cc.mol, reference, with_cut_bonds=not at_least, excess=0 if number else spin)
        if natural is not None and not (valence or (at_least and natural)):
            size = guesses.with_natural_orbitals(size, natural, orbitals)
        if natural is not None and not at_least:
            size = max(size[0], guesses.own_orbitals(cc.mol, reference, frozen_core=bool(cc.frozen))), size[1]
        yield (size := (min(size[0], left[0]), min(size[1], left[1])))
        left = left[0] - size[0], left[1] - size[1]


def _valence_pairs(cc: MPCC) -> int:
    return sum(guesses.fragment_size(cc.mol, x)[0] for x in avas_references(cc.mol, cc.fragment).values())


def _triples_sizes(cc: MPCC, model: Model, natural: float | None) -> dict[Space, int]:
    """Return the estimated sizes of (T)'s own natural orbitals, if it has any."""
    if natural is None:
        return {}
    sizes = dict[Space, int]()
    for channel in model.method.channels:
        whole = model.sizes[channel.occupied.whole], model.sizes[channel.virtual.whole]
        own = model.fragments.largest[channel.occupied] if model.is_local else whole[0]
        sizes |= zip(channel.pairs, guesses.with_natural_orbitals((own, 0), natural, whole), strict=True)
    return sizes


def cost_report(cc: MPCC, workers: int | None, triples: dict[str, Any] | None, *, cap_is_given: bool) -> CostReport:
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
        _warn_of_larger_cap(cc.max_memory, (cap + held) / MB)
    ample = plans if cap_is_given else plans.within(cap + 4 * _triples_inputs(model))
    natural = estimated_model(cc, valence=True)
    return report(
        ample,
        {"estimated": _estimated(model), **choice.remarks},
        natural=natural if natural.fragments else None,
        triples=triples is not None,
        fragment_only=bool(triples and triples["fragment_only"]),
        triples_sizes=_triples_sizes(cc, model, triples["natural"] if triples else None),
    )


def tiles_report(cc: Tiled, *, cap_is_given: bool) -> CostReport:
    default = cc.max_memory
    while True:
        try:
            found = cc.cost_report()
            break
        except MemoryLimitError as error:
            if cap_is_given:
                raise
            cc.max_memory = ceil(1.5 * max(error.needed, cc.max_memory))
    if cc.max_memory > default:
        _warn_of_larger_cap(default, cc.max_memory)
    return found


def _warn_of_larger_cap(default: float, planned: float) -> None:
    warn_caller(
        f"this calculation does not fit in the default --max-memory of {default:g} MB. "
        f"The report is for --max-memory {ceil(planned)}."
    )


def refuse_large_tiles(cc: Tiled) -> None:
    limit = min(cc.max_memory, _machine_megabytes())
    cc.copy().set(max_memory=limit)._estimate().densities()
    _check_scf(cc._scf, limit)


def _estimated(model: Model) -> list[str]:
    method = model.method
    in_domain = [*method.sides, method.auxiliary] if model.has_domain else []
    return [x.symbol for x in (*in_domain, *(side.fragments for side in method.sides.values()), method.quadrature)]


def _triples_inputs(model: Model) -> int:
    return model.stored_bytes(*large_inputs(model, "triples"))


def refuse_if_too_large(cc: MPCC, triples: dict[str, Any] | None = None) -> None:
    """Plans are made only if the memory is tight; the run's own, for the true sizes, have the last word."""
    limit = min(cc.max_memory, _machine_megabytes())
    model, room = estimated_model(cc, at_least=True), limit * MB - held_bytes()
    channels = model.method.channels
    ample = model.solver_bytes + model.setup_bytes + len(channels) * sum(_ample_bytes(model, x) for x in channels)
    if cc.client is None and ample > room and any(model.bytes(*x.pairs) for x in channels):
        try:
            plan_stages(model, room)
        except NotEnoughMemory as error:
            raise _refusal(cc, estimated_model(cc), error, limit) from None
    is_whole = triples and not (triples["fragment_only"] or triples["natural"] or model.is_local)
    if cc.client is None and is_whole and _triples_inputs(model) > room / 20:
        plan_alone(model, "triples", room)
    _check_scf(cc._scf, limit)


def _ample_bytes(model: Model, channel: Channel) -> int:
    """More than the iterations' plans need for one channel."""
    X, (O, V), O_F, V_F = model.method.auxiliary, channel.pairs, channel.occupied.fragments, channel.virtual.fragments
    ample = 12 * model.bytes(X, O, V) + 12 * model.bytes(O, V, V) + 4 * model.bytes(X, V_F, V)
    return ample + 4 * model.bytes(O_F, O, V, V) * (model.sizes[V_F] > 50)


def _check_scf(mf: Any, limit: float) -> None:
    size, fitting = int(mf.mol.nao), int(df.make_auxmol(mf.mol, mf.with_df.auxbasis).nao)
    if (needed := (8 * (SCF_MATRICES * size**2 + 2 * fitting**2) + held_bytes()) / MB) > limit:
        raise MemoryLimitError(
            f"the SCF alone needs {ceil(needed)} MB or more, not {limit:g}. Raise --max-memory.", needed
        )
    if shortage := scratch.shortage(scf_integrals.WHAT, scf_integrals.file_sizes(mf)):
        raise MemoryLimitError(shortage)


def _refusal(cc: MPCC, model: Model, error: NotEnoughMemory, limit: float) -> MemoryLimitError:
    is_near = error.needed_bytes < 5 * limit * MB  # otherwise a closer figure is not worth the wait
    needed = ceil(((least_memory(model, error, step=1.5) if is_near else error.needed_bytes) + held_bytes()) / MB) + 60
    has = f"--max-memory is {limit:g}" if limit == cc.max_memory else f"this machine allows {limit:.0f}"
    ways = ["a smaller --fragment"]
    if not cc.frozen:
        ways.append("--frozen-core")
    return MemoryLimitError(
        f"this calculation needs max_memory={needed} MB or more, and {has}. Raise --max-memory, or use "
        f"{', '.join(ways)} or a smaller basis; `tnmpcc cost` shows where the memory goes.",
        needed,
    )


def _machine_megabytes() -> float:
    physical, (address_space, _) = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        resource.getrlimit(resource.RLIMIT_AS),
    )
    return (physical if address_space == resource.RLIM_INFINITY else min(physical, address_space)) / MB
