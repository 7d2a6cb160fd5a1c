"""`factors="auto"`: DF or CP for each block, by the modelled time of the whole run."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from ...chemistry import scratch
from ...errors import MemoryLimitError
from ...factorizations.cp.fit import fit_price
from ...factorizations.selection import is_auto
from ...optimizer.prices import DISK, FLOPS_PER_SECOND
from ...sides import without_spin
from ..model import Model
from .planning import Plans, plans_for

CHOICES = {"DF": "df", "vv in CP": {"vv": "cp"}, "all in CP": "cp"}
INEXACT = 2
"""Factors that change the energy must make the run this many times faster."""
INTEGRAL = 2000
"""One three-centre integral has this price."""
PASSES = 3
"""A typical run takes this many passes of the exact correction."""


class Choice(NamedTuple):
    """A value for the option `factors`, with the reason for it if we chose it."""

    factors: Any
    reason: str = ""

    @property
    def remarks(self) -> dict[str, str]:
        """The reason for the choice, as a cost report takes it."""
        return {"choice": self.reason} if self.reason else {}


def resolve_factors(factors: Any, model_for: Callable[[Any], Model], max_bytes: float) -> Choice:
    """Return the option as it is, or for "auto" the fastest choice. If none fits, that is DF, to be refused later."""
    if not is_auto(factors):
        return Choice(factors)
    prices: dict[str, float] = {}
    notes = {}
    for name, choice in CHOICES.items():
        model = model_for(choice)
        is_exact = not model.forms.factorized or (model.is_corrected and len(model.factor_stages) == 1)
        handicap = 1 if is_exact else INEXACT
        if handicap * setup_price(model, on_disk=False) > min(prices.values(), default=inf):
            notes[name] = "its set-up alone costs too much"
            continue
        try:
            plans = plans_for(model, max_bytes)
            check_disk(plans)
        except MemoryLimitError as error:
            notes[name] = f"does not fit, {error.needed:.0f} MB needed" if error.needed else "does not fit on disk"
            continue
        on_disk = sum(files_of(plans))
        prices[name] = setup_price(model, on_disk=bool(on_disk)) + plans.price
        notes[name] = f"about {prices[name] / FLOPS_PER_SECOND / max(model.workers, 1):.3g} s"
        if on_disk:
            notes[name] += f" with {on_disk / 1e6:.0f} MB on disk"
        if not is_exact:
            notes[name] += f", but inexact, so counted {handicap} times"
        prices[name] *= handicap
    best = min(prices, key=prices.__getitem__, default="DF")
    listed = "; ".join(f"{name}: {note}" for name, note in notes.items())
    return Choice(CHOICES[best], f'factors="auto" chose {best}, the fastest by the cost model ({listed})')


def setup_price(model: Model, *, on_disk: bool) -> float:
    """Return the price of the integrals and the fits."""
    return sum(_channel_price(model, channel, on_disk) for channel in model.method.channels)


def _channel_price(model: Model, channel: Any, on_disk: bool) -> float:
    """Return one channel's part of that price. One pass over the integrals serves all channels."""
    X, O, V = (model.sizes[space] for space in channel.mixed_pairs.spaces)
    N = O + V
    integrals = INTEGRAL * X * N * N / 2 / len(model.method.channels)
    if model.keeps_virtual_pairs:
        files = 4 * DISK * X * N * N if on_disk else 0
        return integrals + X * N * N * (X / 2 + 2 * N) + 2 * X * N * V * V + files
    passes = 1 + PASSES if model.is_corrected else 1
    price = passes * (integrals + X * O * (2 * N * N + 2 * N * V + X * V))
    ranks = ((without_spin(name), model.sizes[x]) for name in channel.integrals for x in model.forms.single[name].sizes)
    return price + sum(fit_price(name, rank, X, O, V, INTEGRAL) for name, rank in ranks)


def mp2_price(model: Model, passes: int) -> float:
    """Return the price of MP2 with a fragment's densities, and of so many passes over the AO integrals."""
    shapes = ([model.sizes[space] for space in channel.mixed_pairs.spaces] for channel in model.method.channels)
    return sum(X * (O + V) ** 2 * (passes * INTEGRAL / 2 + 2 * O) + 1.5 * X * (O * V) ** 2 for X, O, V in shapes)


def files_of(plans: Plans) -> list[float]:
    """Return the sizes of the temporary files: those of the largest integrals, and of their tables before the fit."""
    model = plans.model
    on_disk = [tensor for tensor in model.method.virtual_pairs if plans.needs(tensor) and tensor not in plans.resident]
    if model.workers:
        return []
    files: list[float] = [model.stored_bytes(tensor) for tensor in on_disk]
    tables = [model.bytes(*tensor.spaces) / 2 for tensor in on_disk]
    return files if 2 * sum(tables) < plans.max_bytes - plans.resident_bytes else files + tables


def check_disk(plans: Plans) -> None:
    what = f"{' and '.join(map(str, plans.model.method.virtual_pairs))}, which does not fit in max_memory"
    if (files := files_of(plans)) and (shortage := scratch.shortage(what, files)):
        raise MemoryLimitError(f'{shortage} With factors="auto" or {{"vv": CP()}} (--factors auto) it needs none.')
