"""Settings that would serve a calculation better than those it has."""

from __future__ import annotations

import itertools

from ..chemistry.orbitals import guesses
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.working import WorkingOrbitals
from ..optimizer.prices import FLOPS_PER_SECOND
from ..stages.plans.choice import mp2_price, setup_price
from ..stages.plans.planning import Plans

USUAL_DOMAIN = 1e-6
LEAST_SECONDS, LEAST_GAIN = 3.0, 1.4
"""A domain is recommended for a run that is longer than this, and that it would make so many times faster."""


def advice(orbitals: WorkingOrbitals, plans: Plans) -> list[str]:
    model, found = plans.model, []
    if not model.method.energy_matrix:
        return []
    if not model.is_local and (joined := _neighbours_joined(orbitals)):
        found.append(
            f"{joined} occupied orbitals from outside have joined the fragment, and the energy counts their pairs too. "
            'That unbalances energy differences: energy="local" (--energy local) is recommended.'
        )
    if not model.has_domain and model.fragments and (gain := _gain_of_a_domain(orbitals, plans)) > LEAST_GAIN:
        needs = "" if model.is_local else ', with energy="local"'
        found.append(
            f"a domain would make this run about {gain:.1f} times as fast, by the cost model: domain={USUAL_DOMAIN:g} "
            f"(--domain {USUAL_DOMAIN:g}) is recommended{needs}."
        )
    return found


def _neighbours_joined(orbitals: WorkingOrbitals) -> int:
    """A fragment of all atoms has no neighbours, and neither has one of all orbitals."""
    count, partition = 0, orbitals.partition
    atoms = {atom for atom in range(orbitals.mol.natm) if orbitals.mol.atom_charge(atom)}
    for fragment, *own in zip(partition.fragments, *(side.fragments for side in partition.sides[::2]), strict=True):
        if isinstance(fragment, AVAS) and fragment.natural:
            is_part = fragment.labels or atoms.difference(fragment.atoms or atoms)
            count += sum(x.added for x in own) * bool(is_part)
    return count


def _gain_of_a_domain(orbitals: WorkingOrbitals, plans: Plans) -> float:
    """The iterations are priced as the molecule's, scaled to the size that the domain is guessed to have."""
    model, now = plans.model, setup_price(plans.model, on_disk=False) + plans.price
    if now < LEAST_SECONDS * FLOPS_PER_SECOND:
        return 1.0
    alpha, auxiliary = model.method.channels[0], model.method.auxiliary
    occupied, virtual, functions = whole = [model.sizes[space] for space in (*alpha.pairs, auxiliary)]
    valence = sum(x.valence.shape[1] for x in orbitals.sides[0].fragments)
    guessed = guesses.domain_size(valence, USUAL_DOMAIN, (occupied, virtual, functions))
    sizes = list(map(max, guessed, [*(model.fragments.total[side] for side in alpha.sides), 0]))
    shares = [size / max(total, 1) for size, total in zip(sizes, whole, strict=True)]
    domain = {auxiliary: sizes[2], **dict(zip(model.method.sides, itertools.cycle(sizes[:2])))}
    in_domain = setup_price(model.resized(domain), on_disk=False)
    in_domain += plans.price * shares[0] * shares[1] ** 1.5 * shares[2]
    has_densities = any(x.density is not None for x in orbitals.sides[0].fragments)
    return (now + has_densities * mp2_price(model, passes=1)) / (in_domain + mp2_price(model, passes=3))
