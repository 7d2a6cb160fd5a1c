"""Settings that would serve a calculation better than those it has."""

from __future__ import annotations

import numpy as np

from ..chemistry.orbitals import guesses
from ..chemistry.orbitals.fragments import usual_energy
from ..chemistry.orbitals.working import WorkingOrbitals
from ..optimizer.prices import FLOPS_PER_SECOND
from ..stages.plans.choice import mp2_price, setup_price
from ..stages.plans.planning import Plans

USUAL_DOMAIN = 1e-6
LEAST_SECONDS = 3.0
"""A domain is recommended only for a run that takes longer than this."""
LEAST_GAIN = 1.4
"""A domain is recommended only if it would make the run so many times faster."""


def advice(orbitals: WorkingOrbitals, plans: Plans) -> list[str]:
    """Return a sentence for each option that the user should think of."""
    model = plans.model
    if not model.method.energy_matrix:
        return []
    found = []
    if not model.is_local and _has_local_natural_fragment(orbitals):
        found.append(
            "the whole energy counts all pairs of the orbitals that the fragment shares with its neighbours. "
            'That unbalances energy differences: leave out energy="whole" (--energy whole).'
        )
    if not model.has_domain and model.fragments and (gain := _gain_of_a_domain(orbitals, plans)) > LEAST_GAIN:
        needs = "" if model.is_local else ', with energy="local"'
        found.append(
            f"a domain would make this run about {gain:.1f} times as fast, by the cost model: domain={USUAL_DOMAIN:g} "
            f"(--domain {USUAL_DOMAIN:g}) is recommended{needs}."
        )
    return found


def _has_local_natural_fragment(orbitals: WorkingOrbitals) -> bool:
    """Return whether natural orbitals join a part of the molecule. A threshold of zero takes all of it."""
    with_threshold = [x for x in orbitals.partition.fragments if getattr(x, "natural", None)]
    return usual_energy(orbitals.reference.mol, with_threshold) == "local"


def _gain_of_a_domain(orbitals: WorkingOrbitals, plans: Plans) -> float:
    """Return how many times faster a domain would make a run, by scaling its price to the domain's guessed size."""
    model = plans.model
    now = setup_price(model, on_disk=False) + plans.price
    if now < LEAST_SECONDS * FLOPS_PER_SECOND:
        return 1.0
    alpha = model.method.channels[0]
    fragments = orbitals.partition.occupied[0].fragments
    whole = model.sizes[alpha.occupied.whole], model.sizes[alpha.virtual.whole], model.sizes[model.method.auxiliary]
    valence = round(sum(np.square(x.paired).sum() for x in fragments))
    least = [*(model.fragments.total[side] for side in alpha.sides), 0]
    occupied, virtual, functions = sizes = list(map(max, guesses.domain_size(valence, USUAL_DOMAIN, whole), least))
    shares = [size / max(total, 1) for size, total in zip(sizes, whole, strict=True)]
    domain = {model.method.auxiliary: functions}
    for channel in model.method.channels:
        domain |= {channel.occupied.whole: occupied, channel.virtual.whole: virtual}
    in_domain = setup_price(model.resized(domain), on_disk=False)
    in_domain += plans.price * shares[0] * shares[1] ** 1.5 * shares[2]
    has_densities = any(x.density is not None for x in fragments)
    if has_densities:
        now += mp2_price(model, passes=1)
    return now / (in_domain + mp2_price(model, passes=3))
