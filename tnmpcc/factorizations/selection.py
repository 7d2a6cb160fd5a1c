"""The `factors` option: which factorization each block of the integrals gets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..sides import BETA, in_channel, without_spin
from .blocks import BLOCKS
from .cp.factors import CPFactors, matrices_of
from .cp.fit import CP
from .protocol import DF, Factorization, JointFactorization
from .stored import StoredFit

_BY_NAME = {"df": DF, "cp": CP}


def is_auto(factors: Any) -> bool:
    return isinstance(factors, str) and factors.strip().lower() == "auto"


def select_factorizations(factors: Any, *, is_open: bool = False) -> dict[str, Factorization]:
    """Return each block's factorization. "auto" stands for DF here, and beta blocks follow the alpha ones."""
    factors = "df" if is_auto(factors) else factors
    if isinstance(factors, JointFactorization) or (isinstance(factors, str) and factors.lower() in _BY_NAME):
        factors = dict.fromkeys(BLOCKS, factors)
    if not isinstance(factors, Mapping):
        raise InputError(f'factors must be "df", "cp", "auto" or a dict over "oo", "ov" and "vv", not {factors!r}')
    beta = [in_channel(name, BETA) for name in BLOCKS]
    for name, choice in factors.items():
        if name not in (*BLOCKS, *beta):
            raise InputError(f'factors has the key {name!r}; the blocks are "oo", "ov" and "vv"')
        if name in beta and not is_open:
            raise InputError(
                f"factors has the key {name!r}, a beta block of an open shell (unrestricted), but this calculation "
                'is of a closed shell, whose blocks are "oo", "ov" and "vv"'
            )
        was_fitted = isinstance(choice, CPFactors | StoredFit) and choice.orbitals
        if is_open and was_fitted and in_channel(name, BETA) not in factors:
            raise InputError(
                f"the factors for {name} were fitted for a closed shell (restricted), but this calculation is of an "
                "open shell (unrestricted). Fit them again."
            )
    names = (*BLOCKS, *beta) if is_open else BLOCKS
    return {name: _factorization(name, factors.get(name, factors.get(without_spin(name), "df"))) for name in names}


def _factorization(name: str, choice: Any) -> Factorization:
    if isinstance(choice, Factorization):
        return choice
    if isinstance(choice, str) and choice.lower() in _BY_NAME:
        return _BY_NAME[choice.lower()]()
    if hasattr(choice, "weights") and hasattr(choice, "factors"):
        return CPFactors(matrices_of(choice))
    raise InputError(f"factors[{name!r}] must be a factorization such as DF() or CP(), or a CPTensor, not {choice!r}")


def parse_factors(text: str) -> dict[str, Factorization] | str:
    """Return the factors that the command's "df", "cp", "auto", or a list such as "ov=cp:2X,vv=cp" names."""
    if is_auto(text):
        return "auto"
    if text.strip().lower() in _BY_NAME:
        return select_factorizations(text.strip())
    chosen: dict[str, Any] = {}
    for part in text.split(","):
        name, _, choice = (piece.strip() for piece in part.partition("="))
        kind, colon, rank = choice.partition(":")
        if kind.lower() not in (["cp"] if colon else _BY_NAME):
            raise InputError(f"{text!r} is not df, cp, auto, or a list such as ov=cp:2X,vv=cp:2.5X")
        if name in chosen:
            raise InputError(f"the block {name} is given twice in {text!r}")
        chosen[name] = CP(rank) if colon else kind
    return select_factorizations(chosen)
