"""What a job's checkpoint keeps of one species in one basis. Each has a group, whose name is a digest of its input."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .. import files
from .results import Parts

DIGEST_LENGTH = 24


def digest(*inputs: Any) -> str:
    """Return a short name for some plain data, which is the same in every process."""
    text = json.dumps(inputs, sort_keys=True, default=lambda x: x.tolist() if hasattr(x, "tolist") else repr(x))
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_LENGTH]


class Found(NamedTuple):
    """The outcome of one calculation on a solved mean field."""

    parts: Parts
    tile_errors: Sequence[float] = ()
    diagnostics: dict[str, float] | None = None
    spin_square: float | None = None


@dataclass
class StoredBasis:
    """The SCF and the energies of a species in one basis, as far as they are finished."""

    GROUP: ClassVar[str] = "tnmpcc_job"
    FORMAT_VERSION: ClassVar[int] = 1

    scf: dict[str, np.ndarray] = field(default_factory=dict)
    """The solved mean field's results are here under PySCF's names, for as long as they are needed."""
    energies: dict[str, Found] = field(default_factory=dict)
    """Each calculation on that mean field is here under the digest of its settings."""
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """These sentences tell how the state of the mean field was chosen."""

    @classmethod
    def read(cls, group: Any) -> StoredBasis:
        scf = {name: array[()] for name, array in group.get("scf", {}).items()}
        record = files.read_record(group)
        energies = {name: Found(Parts(*parts), *rest) for name, (parts, *rest) in record["energies"].items()}
        return cls(scf, energies, record["warnings"], record["remarks"])

    def write(self, group: Any) -> None:
        for name, array in self.scf.items():
            files.write_array(group, f"scf/{name}", array)
        files.write_record(group, {"energies": self.energies, "warnings": self.warnings, "remarks": self.remarks})
