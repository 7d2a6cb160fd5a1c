"""The `factors` option: which factorization each block of the integrals gets."""

from __future__ import annotations

from collections.abc import Mapping

from ..errors import InputError
from .protocol import DF, TENSORS, Factorization

Factors = str | Mapping[str, Factorization]


def select_factorizations(factors: Factors) -> dict[str, Factorization]:
    if isinstance(factors, str) and factors.lower() == "df":
        factors = {}
    if not isinstance(factors, Mapping):
        raise InputError(f'factors must be "df" or a dict over "oo", "ov" and "vv", not {factors!r}')
    for name, factorization in factors.items():
        if name not in TENSORS:
            raise InputError(f'factors has the key {name!r}; the blocks are "oo", "ov" and "vv"')
        if not isinstance(factorization, Factorization):
            raise InputError(f"factors[{name!r}] must be a factorization such as DF(), not {factorization!r}")
    return {name: factors.get(name, DF()) for name in TENSORS}
