"""What a checkpoint holds, and how that lies in its HDF5 group."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ... import files
from ...factorizations.storage import read_factors, write_factors
from ...methods.amplitudes import Amplitudes
from .history import Iteration

FORMAT_VERSION = 2
_ARRAYS = "signature", "charges", "fragment_sizes"


@dataclass
class Contents:
    method: str
    signature: np.ndarray
    charges: np.ndarray
    """These are the charges of the nuclei, less their ECP cores, and then the number of electrons."""
    orbitals: Mapping[str, np.ndarray]
    """The working orbitals, which the amplitudes refer to, by the keys of their sides."""
    fragment_sizes: np.ndarray
    amplitudes: Amplitudes = field(default_factory=Amplitudes)
    history: list[Iteration] = field(default_factory=list)
    factors: dict[str, Any] = field(default_factory=dict)
    recipes: dict[str, str] = field(default_factory=dict)
    """The settings that each block's factors were fitted with."""
    has_smooth_weights: bool = True
    """In the files of the first two releases, AVAS cut the occupied side of a fragment with natural orbitals too."""

    def write(self, group: Any) -> None:
        for name in _ARRAYS:
            files.write_array(group, name, getattr(self, name))
        Amplitudes(self.orbitals).write(group.create_group("orbitals"))
        self.amplitudes.write(group.create_group("amplitudes"))
        group["method"], group["recipes"] = json.dumps(self.method), json.dumps(self.recipes)
        group["history"] = json.dumps([asdict(iteration) for iteration in self.history])
        group.attrs["smooth_weights"] = self.has_smooth_weights
        write_factors(group.create_group("factors"), self.factors)

    @classmethod
    def read(cls, group: Any) -> Contents:
        return cls(
            **(_of_format_1(group) if group.attrs["format_version"] == 1 else _of_format_2(group)),
            **{name: group[name][()] for name in _ARRAYS},
            history=[Iteration(**fields) for fields in json.loads(group["history"][()])],
            factors=read_factors(group["factors"]),
            recipes=json.loads(group["recipes"][()]),
            has_smooth_weights=bool(group.attrs.get("smooth_weights", False)),
        )


def _of_format_2(group: Any) -> dict[str, Any]:
    blocks = {name: Amplitudes.read(group[name]) for name in ("orbitals", "amplitudes")}
    return {"method": json.loads(group["method"][()]), **blocks}


def _of_format_1(group: Any) -> dict[str, Any]:
    """It had one method, and the doubles of all fragments side by side in one array."""
    amplitudes = Amplitudes()
    if "t1" in group:
        doubles, ends = group["t2_fragment"][()], np.cumsum([(0, 0), *group["fragment_sizes"]], axis=0)
        cuts = (map(slice, start, stop) for start, stop in itertools.pairwise(ends))
        amplitudes = Amplitudes(t1=group["t1"][()], t2=Amplitudes(enumerate(doubles[o, o, v, v] for o, v in cuts)))
    return {
        "method": "MPCC",
        "orbitals": {"o": group["occupied"][()], "v": group["virtual"][()]},
        "amplitudes": amplitudes,
    }
