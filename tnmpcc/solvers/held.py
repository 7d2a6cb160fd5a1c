"""The sizes of a calculation's fragments and domain, which a scanner keeps from one geometry to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..chemistry.orbitals.fragments import Fragment, HeldDomain, as_list
from ..chemistry.states import system_of
from ..stages.options import Options
from ..stages.setup import Setup


class HeldSizes(NamedTuple):
    """The numbers of orbitals that a run has chosen, in the form in which a later run can be given them."""

    fragments: list[Fragment]
    domain: float | None
    """These two are values for the options of the same names, with counts in place of their thresholds."""
    purpose: tuple
    """The counts were found for this molecule and these options."""

    @classmethod
    def of(cls, setup: Setup) -> HeldSizes:
        orbitals = setup.orbitals
        domain = setup.options.domain
        if domain and not setup.is_empty:
            environments = (side.size - side.in_fragments.shape[1] for side in orbitals.sides)
            domain = HeldDomain(domain)
            domain.sizes = (*environments, setup.integrals.metric.size)
        occupied = [len(side.columns) for side in orbitals.partition.occupied]
        return cls(orbitals.as_drawn.held(), domain, _purpose(setup.options, setup.reference.mol, occupied))

    def serve(self, options: Options, mol: Any, occupied: Sequence[int]) -> bool:
        """Return whether only the geometry differs. `occupied` counts each channel's correlated occupied orbitals."""
        return self.purpose == _purpose(options, mol, occupied)


def _purpose(options: Options, mol: Any, occupied: Sequence[int]) -> tuple:
    return as_list(options.fragment), options.domain, system_of(mol), list(occupied)
