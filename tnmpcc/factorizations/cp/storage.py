"""CP factors in HDF5 files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ... import files
from ...errors import InputError
from .factors import CPFactors

GROUP = "tnmpcc_factors"
FORMAT_VERSION = 1
_MATRICES = "aux", "left", "right"
_ORBITALS = "left_orbitals", "right_orbitals"


def save_factors(path: files.Path, factors: Mapping[str, Any]) -> None:
    """Write fitted factors to an HDF5 file. Other data in the file is kept.

    Args:
        path: The file.
        factors: The `fitted_factors` of a calculation.

    Raises:
        InputError: There are no fitted factors, or the file is locked, damaged, newer or not HDF5.
    """
    if not factors or not all(isinstance(x, CPFactors) and x.orbitals for x in factors.values()):
        raise InputError("save_factors takes the fitted_factors of a calculation that has run with CP factors")
    files.check_writable(path)
    files.read_group(path, GROUP, FORMAT_VERSION, lambda group: None)  # refuses a foreign or newer file
    files.write_group(path, GROUP, FORMAT_VERSION, lambda group: write_factors(group, factors))


def load_factors(path: files.Path) -> dict[str, CPFactors]:
    """Read what `save_factors` wrote.

    Args:
        path: The file.

    Returns:
        A value for the `factors` option.

    Raises:
        InputError: The file is missing, locked, damaged or newer, or holds no factors.
    """
    if (factors := files.read_group(path, GROUP, FORMAT_VERSION, read_factors)) is None:
        raise InputError(f"{path} {'holds no saved factors' if os.path.exists(path) else 'does not exist'}")
    return factors


def write_factors(parent: Any, factors: Mapping[str, CPFactors]) -> None:
    for name, block in factors.items():
        group = parent.create_group(name)
        group.attrs.update(block.summary)
        if block.exact:
            group["exact"] = True
        arrays = *block.matrices, *(block.orbitals or ()), block.basis
        for key, array in zip((*_MATRICES, *_ORBITALS, "signature"), arrays, strict=True):
            files.write_array(group, key, array)


def read_factors(parent: Any) -> dict[str, CPFactors]:
    return {
        name: CPFactors(
            tuple(group[key][()] for key in _MATRICES),
            name,
            tuple(group[key][()] for key in _ORBITALS),
            group["signature"][()],
            {key: value.item() for key, value in group.attrs.items()},
            "exact" in group,
        )
        for name, group in parent.items()
    }
