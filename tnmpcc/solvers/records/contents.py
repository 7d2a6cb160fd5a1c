"""What a checkpoint of MPCC holds, and how that lies in its HDF5 group."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ... import files
from ...factorizations.storage import read_factors, write_factors
from ...methods.amplitudes import Amplitudes
from ...sides import SIDE_KEYS
from .checkpoint import Subject
from .history import Iteration


@dataclass
class Contents:
    """The state of an MPCC run."""

    GROUP: ClassVar[str] = "tnmpcc"
    FORMAT_VERSION: ClassVar[int] = 2

    method: str
    subject: Subject
    """Its orbitals are the working ones, which the amplitudes refer to."""
    fragment_sizes: np.ndarray
    amplitudes: Amplitudes = field(default_factory=Amplitudes)
    history: list[Iteration] = field(default_factory=list)
    factors: dict[str, Any] = field(default_factory=dict)
    recipes: dict[str, str] = field(default_factory=dict)
    """Each block's factors were fitted with these settings."""
    has_smooth_weights: bool = True
    """In the files of the first two releases, AVAS cut the occupied side of a fragment with natural orbitals too."""

    def fragment_orbitals(self) -> list[np.ndarray]:
        """Return the orbitals of every fragment on the first side, then on the second, and so on."""
        found = []
        for key, sizes in zip(SIDE_KEYS, self.fragment_sizes.T, strict=False):
            found += np.split(self.subject.orbitals[key], np.cumsum(sizes), axis=1)[:-1]
        return found

    def write(self, group: Any) -> None:
        files.write_array(group, "signature", self.subject.signature)
        files.write_array(group, "charges", self.subject.charges)
        files.write_array(group, "fragment_sizes", self.fragment_sizes)
        Amplitudes(self.subject.orbitals).write(group.create_group("orbitals"))
        self.amplitudes.write(group.create_group("amplitudes"))
        group["method"] = json.dumps(self.method)
        group["recipes"] = json.dumps(self.recipes)
        group["history"] = json.dumps([asdict(iteration) for iteration in self.history])
        group.attrs["smooth_weights"] = self.has_smooth_weights
        write_factors(group.create_group("factors"), self.factors)

    @classmethod
    def read(cls, group: Any) -> Contents:
        method, orbitals, amplitudes = (
            _of_format_1(group) if group.attrs["format_version"] == 1 else _of_format_2(group)
        )
        return cls(
            method,
            Subject(group["signature"][()], group["charges"][()], orbitals),
            group["fragment_sizes"][()],
            amplitudes,
            history=[Iteration(**fields) for fields in json.loads(group["history"][()])],
            factors=read_factors(group["factors"]),
            recipes=json.loads(group["recipes"][()]),
            has_smooth_weights=bool(group.attrs.get("smooth_weights", False)),
        )


def _of_format_2(group: Any) -> tuple[str, Mapping[str, np.ndarray], Amplitudes]:
    """Return the method's name, the orbitals and the amplitudes in a group."""
    return json.loads(group["method"][()]), Amplitudes.read(group["orbitals"]), Amplitudes.read(group["amplitudes"])


def _of_format_1(group: Any) -> tuple[str, Mapping[str, np.ndarray], Amplitudes]:
    """Return the same from the first format, which had one method, and all fragments' doubles in one array."""
    amplitudes = Amplitudes()
    if "t1" in group:
        doubles = group["t2_fragment"][()]
        ends = np.cumsum([(0, 0), *group["fragment_sizes"]], axis=0)
        cuts = (map(slice, start, stop) for start, stop in itertools.pairwise(ends))
        amplitudes = Amplitudes(t1=group["t1"][()], t2=Amplitudes(enumerate(doubles[o, o, v, v] for o, v in cuts)))
    return "MPCC", {"o": group["occupied"][()], "v": group["virtual"][()]}, amplitudes
