"""The numbers of orbitals in a calculation, and the one place where they become a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...algebra import Space
from ...errors import EquationError
from ...factorizations import DF, Factorization
from ...factorizations.covariance import follows_any_orbitals
from ...factorizations.rewriting import Forms
from ...factorizations.selection import select_factorizations
from ...methods.fragments import Fragments
from ...methods.method import Method
from ...sides import has_amplitudes, into_channels
from ..budget import Budget
from ..model import Model
from ..options import Options

EVALUATIONS = 50
"""A whole calculation costs about as much as this many MP2 energies."""
ORBITAL_MATRICES = 4
"""The orbitals of a channel, as they were given and as they are drawn, take about so many square matrices."""


@dataclass(frozen=True)
class Dimensions:
    """The sizes of one part of a calculation. Orbitals are counted by side."""

    orbitals: tuple[int, ...]
    auxiliary: int
    fragments: tuple[tuple[int, ...], ...] = ()
    points: int = 1
    """The Laplace quadrature has this many points."""
    of_inputs: Mapping[Space, int] = field(default_factory=dict)
    """The spaces that only a user's inputs have are of these sizes."""

    @property
    def channels(self) -> int:
        return len(into_channels(self.orbitals))

    @property
    def in_channels(self) -> list[int]:
        """The number of occupied and virtual orbitals together, for each channel."""
        return [sum(sides) for sides in into_channels(self.orbitals)]

    @property
    def density_bytes(self) -> int:
        """The bytes of a density on each side for each fragment."""
        return 8 * len(self.fragments) * sum(count**2 for count in self.orbitals)

    def sizes(self, method: Method) -> dict[Space, int]:
        """Return the sizes of a method's orbital spaces and of its auxiliary space."""
        sizes = dict(zip(method.sides, self.orbitals, strict=True))
        sizes[method.auxiliary] = self.auxiliary
        return sizes | {side.fragments: size for side, size in Fragments(method, self.fragments).total.items()}


@dataclass(frozen=True)
class Sizing:
    """The dimensions of every part of a calculation."""

    iterations: Dimensions
    densities: Dimensions | None = None
    """A pass of MP2 has these, if there is one. Its fragments are the occupied orbitals whose pairs it follows."""
    kept_bytes: float = 0
    """The orbitals, their densities and a domain's metric hold this much while the iterations run."""
    solves_whole_singles: bool = False
    """Whether a domain needs the whole molecule's singles too, as it does on ROHF."""
    triples: tuple[int, ...] | None = None
    """The largest evaluation of (T) has so many orbitals on each side, if (T) is asked for."""
    evaluations_of_triples: int = 1


def bytes_kept(whole: Dimensions | None, iterations: Dimensions) -> int:
    """Return the `kept_bytes` of a calculation whose orbitals were chosen by a pass of MP2 with these dimensions."""
    if whole is None:
        return 0
    orbitals = ORBITAL_MATRICES * sum(count**2 for count in whole.in_channels)
    is_compressed = iterations.auxiliary < whole.auxiliary
    metric = 2 * iterations.auxiliary * whole.auxiliary if is_compressed else 0
    return whole.density_bytes + 8 * (orbitals + metric)


def price_of(orbitals: Sequence[int], auxiliary: int) -> float:
    """Return a rough price of a calculation with so many orbitals on each side, by which its back end is chosen."""
    singles = sum(sides.occupied * sides.virtual for sides in into_channels(orbitals))
    return EVALUATIONS * auxiliary * float(singles) ** 2


def factorizations_of(factors: Any, method: Method, orbitals: Sequence[int]) -> dict[str, Factorization]:
    """Return each block's factorization. A spin without occupied or virtual orbitals has nothing to fit."""
    is_open = len(method.channels) > 1
    chosen = select_factorizations(factors, is_open=is_open)
    for channel, counts in zip(method.channels, into_channels(orbitals), strict=True):
        if is_open and not has_amplitudes(list(counts)):
            chosen |= dict.fromkeys(channel.integrals, DF())
    return chosen


def make_model(dimensions: Dimensions, options: Options, budget: Budget, factors: Any = "df") -> Model:
    """Return the model of a part of a calculation, in double precision and with these `factors`."""
    method = options.method_for(dimensions.channels)
    sizes = {**dimensions.sizes(method), method.quadrature: dimensions.points, **dimensions.of_inputs}
    forms = Forms.of(method.channels, sizes, factorizations_of(factors, method, dimensions.orbitals))
    if "triples" in options.factor_stages:
        _check_for_triples(forms, method)
    return Model(
        method,
        forms,
        sizes={**sizes, **forms.sizes},
        fragments=Fragments(method, dimensions.fragments),
        factor_stages=frozenset(options.factor_stages),
        doubles=options.doubles,
        is_local=options.energy == "local",
        has_domain=options.domain is not None,
        objective=options.objective,
        paths=options.paths,
        prices=budget.backend.prices,
        workers=budget.workers,
        worker_bytes=budget.worker_bytes,
    )


def _check_for_triples(forms: Forms, method: Method) -> None:
    for rule in forms.rules.values():
        if not follows_any_orbitals(rule, method.sides):
            raise EquationError(
                f"(T) takes the factors to orbitals of its own, but {rule.formula} holds only in those of the fit. "
                'Give each orbital index to one factor of each term, and sum over none; or leave "triples" out.'
            )


def in_storage_precision(model: Model, options: Options) -> Model:
    """Return the model with its integrals in the lowest precision that the tolerances allow."""
    needs_double = model.has_delicate_factors or model.workers > 0
    return replace(model, entry_bytes=options.policy.storage(model.work, needs_double=needs_double))
