"""Fitted factors in HDF5 files."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import Any

from .. import files
from ..errors import InputError
from ..sides import BETA, channel_of, in_channel, without_spin
from .cp.factors import CPFactors
from .protocol import DF, groups_of
from .stored import StoredFit

GROUP = "tnmpcc_factors"
FORMAT_VERSION = 2
"""It adds the beta blocks of open shells. A closed shell's factors are still written as version 1."""
_MATRICES = "aux", "left", "right"
_ORBITALS = "left_orbitals", "right_orbitals"


def save_factors(path: files.Path, factors: Mapping[str, Any]) -> None:
    """Write fitted factors to an HDF5 file. Other data in the file is kept.

    Args:
        path: The file.
        factors: The `fitted_factors` of a calculation. Your own are stored with their forms, so they load
            without your code.

    Raises:
        InputError: There are no fitted factors, or the file is locked, damaged, newer or not HDF5.
    """
    fitted = {name: x for name, x in (factors or {}).items() if not (isinstance(x, DF) and channel_of(name) == BETA)}
    if not fitted or not all(isinstance(x, CPFactors | StoredFit) and x.orbitals for x in fitted.values()):
        raise InputError(
            "save_factors takes the fitted_factors of a calculation that has run with CP factors or with a "
            "factorization of your own, whose Fit leaves `reusable` out"
        )
    files.check_writable(path)
    files.read_group(path, GROUP, FORMAT_VERSION, lambda group: None)  # refuses a foreign or newer file
    version = FORMAT_VERSION if BETA in map(channel_of, factors) else 1
    files.write_group(path, GROUP, version, lambda group: write_factors(group, fitted))


def load_factors(path: files.Path) -> dict[str, Any]:
    """Read what `save_factors` wrote.

    Args:
        path: The file.

    Returns:
        A value for the `factors` option.

    Raises:
        InputError: The file is missing, locked, damaged or newer, or holds no factors.
    """
    if (factors := files.read_group(path, GROUP, FORMAT_VERSION, _read_saved)) is None:
        raise InputError(f"{path} {'holds no saved factors' if os.path.exists(path) else 'does not exist'}")
    return factors


def _read_saved(group: Any) -> dict[str, Any]:
    factors = read_factors(group)
    return with_beta_blocks(factors) if group.attrs["format_version"] > 1 else factors


def with_beta_blocks(fitted: Mapping[str, Any]) -> dict[str, Any]:
    """Return an open shell's factors with DF in each beta block that had nothing to fit, for lack of electrons."""
    beta = (in_channel(name, BETA) for name in fitted)
    return {**fitted, **{name: DF() for name in beta if name not in fitted}}


def write_factors(parent: Any, factors: Mapping[str, Any]) -> None:
    for names in groups_of(factors):
        fit = factors[names.split("+")[0]]
        (_write_own if isinstance(fit, StoredFit) else _write_cp)(parent.create_group(names), fit)


def read_factors(parent: Any) -> dict[str, Any]:
    fits = {
        name: _read_own(group) if "forms" in group else _read_cp(group, without_spin(name))
        for name, group in parent.items()
    }
    return {name: fit for names, fit in fits.items() for name in names.split("+")}


def _write_cp(group: Any, block: CPFactors) -> None:
    group.attrs.update(block.summary)
    if block.exact:
        group["exact"] = True
    arrays = *block.matrices, *(block.orbitals or ()), block.basis
    for key, array in zip((*_MATRICES, *_ORBITALS, "signature"), arrays, strict=True):
        files.write_array(group, key, array)


def _read_cp(group: Any, name: str) -> CPFactors:
    matrices, orbitals = (tuple(group[key][()] for key in keys) for keys in (_MATRICES, _ORBITALS))
    summary = {key: value.item() for key, value in group.attrs.items()}
    return CPFactors(matrices, name, orbitals, group["signature"][()], summary, "exact" in group)


def _write_own(group: Any, fit: StoredFit) -> None:
    shapes = {name: array.shape for name, array in fit.arrays.items()}
    group["forms"] = json.dumps({"forms": fit.description, "shapes": shapes, "summary": fit.summary}, default=float)
    for number, array in enumerate(fit.arrays.values()):
        files.write_array(group, f"array_{number}", array.ravel())
    for key, array in {"signature": fit.signature, **fit.orbitals}.items():
        files.write_array(group, key, array)


def _read_own(group: Any) -> StoredFit:
    text = json.loads(group["forms"][()])
    arrays = {name: group[f"array_{n}"][()].reshape(shape) for n, (name, shape) in enumerate(text["shapes"].items())}
    orbitals = {side: group[side][()] for side in "ov" if side in group}
    return StoredFit(text["forms"], arrays, orbitals, group["signature"][()], text["summary"])
