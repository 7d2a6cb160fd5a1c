"""The finished tiles of a calculation, and their checkpoint, from which a killed run goes on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import isclose
from typing import Any, ClassVar

import numpy as np

from .. import files
from ..chemistry.meanfield import core_fingerprint
from ..chemistry.orbitals.partition import Partition
from ..chemistry.reference import Reference
from ..solvers.records.checkpoint import Checkpoint, Subject
from ..stages.options import Options
from . import errors
from .settings import Settings
from .tile import TileResult

SAME_CORE = 1e-9
"""The fingerprints of two core Hamiltonians count as equal within this."""
SAME_HARTREE_FOCK = 1e-8
"""An SCF that is merely repeated gives its energy again to within so many Eh."""
SAME_MP2 = 3e-7
"""An SCF that is merely repeated gives its MP2 energy again to within so many Eh."""
_WITHOUT_TRIPLES = {"e_t": None, "e_t_extrapolated": 0.0}


@dataclass(frozen=True)
class StoredTiles:
    """The contents of a checkpoint of tiles."""

    GROUP: ClassVar[str] = "tnmpcc_tiles"
    FORMAT_VERSION: ClassVar[int] = 2

    subject: Subject
    record: dict[str, Any]
    """This is plain data, which is kept as JSON. Its "runs" hold the tiles of each Hamiltonian."""

    @classmethod
    def read(cls, group: Any) -> StoredTiles:
        orbitals = {name: array[()] for name, array in group["arrays"].items()}
        signature = orbitals.pop("signature")
        record = files.read_record(group)
        if group.attrs["format_version"] == 1:
            # It had one run, which did not record its Hamiltonian, and whose weights came from intrinsic orbitals.
            tiles = {number: entry | {"weights": "intrinsic"} for number, entry in record.pop("tiles").items()}
            record["runs"] = [{"hamiltonian": None, "e_mp2": record.pop("e_mp2"), "tiles": tiles}]
        return cls(Subject(signature, np.array(record.pop("charges")), orbitals), record)

    def write(self, group: Any) -> None:
        for name, array in {"signature": self.subject.signature, **self.subject.orbitals}.items():
            files.write_array(group, f"arrays/{name}", array)
        files.write_record(group, {"charges": self.subject.charges.tolist(), **self.record})


class FinishedTiles:
    """The tiles that a run has, from its checkpoint or its own work. Making this refuses any other run's checkpoint.

    A weak field changes the orbitals too little to tell it by them. So each Hamiltonian has its own run in the file.
    """

    def __init__(
        self,
        checkpoint: Checkpoint[StoredTiles],
        reference: Reference,
        partition: Partition,
        settings: Settings,
        options: Options,
    ):
        self._checkpoint = checkpoint
        self._triples = settings.triples
        self._thresholds = settings.thresholds
        self._tolerances = [float(options.conv_tol), float(options.conv_tol_normt)]
        subject = Subject.of(reference, {side.key: side.coefficients for side in partition.sides})
        record = {"atoms": list(map(list, settings.groups)), "thresholds": list(settings.thresholds), "runs": []}
        self._contents = StoredTiles(subject, record)
        if checkpoint.stored:
            self._check(checkpoint.stored, reference.mol.intor_symmetric("int1e_ovlp"))
            self._contents = checkpoint.stored
        self._hamiltonian = (
            {"core": core_fingerprint(reference.mf), "e_hf": reference.energy} if checkpoint.path else {}
        )
        known = (run for run in self._contents.record["runs"] if self._is_ours(run["hamiltonian"]))
        self._run: dict[str, Any] = next(known, {"hamiltonian": self._hamiltonian, "e_mp2": None, "tiles": {}})
        self.results = self._stored_results()
        """Each finished tile is here under its number."""

    @property
    def e_mp2(self) -> float | None:
        return self._run["e_mp2"]

    @property
    def has_unidentified_run(self) -> bool:
        """Whether the checkpoint has a run of format 1 that is not yet known to be of any Hamiltonian."""
        return any(run["hamiltonian"] is None for run in self._contents.record["runs"])

    def take_mp2(self, e_mp2: float) -> None:
        """Keep the MP2 energy, unless it is stored. Only by it is a run of format 1 known to be of this Hamiltonian."""
        for run in self._contents.record["runs"]:
            if run["hamiltonian"] is None and not self._run["tiles"] and abs(run["e_mp2"] - e_mp2) < SAME_MP2:
                run["hamiltonian"] = self._hamiltonian
                self._run = run
                self.results = self._stored_results()
        if self.e_mp2 is None:
            self._run["e_mp2"] = e_mp2

    def add(self, result: TileResult) -> None:
        """Keep the result of a tile, and store it if it has converged."""
        self.results[result.number] = self._with_error(result)
        if not result.converged:
            return
        fields = {name: value for name, value in vars(result).items() if name != "error"}
        entry = {"result": fields, "tolerances": self._tolerances, "triples": self._triples}
        self._run["tiles"][str(result.number)] = entry
        if self._run not in self._contents.record["runs"]:
            self._contents.record["runs"].append(self._run)
        self._checkpoint.save(self._contents)

    def of_earlier_release(self) -> list[int]:
        """Return the numbers of the tiles that were stored in format 1."""
        return sorted(int(number) for number, entry in self._run["tiles"].items() if "weights" in entry)

    def _check(self, stored: StoredTiles, overlap: np.ndarray) -> None:
        ours = self._contents
        self._checkpoint.check_molecule(ours.subject)
        self._checkpoint.check_orbitals(ours.subject, overlap)
        if stored.record["thresholds"] != ours.record["thresholds"]:
            natural, domain = stored.record["thresholds"]
            raise self._checkpoint.refusal(f"other thresholds, natural={natural:g} and domain={domain:g}")
        if stored.record["atoms"] != ours.record["atoms"]:
            raise self._checkpoint.refusal("other tiles")

    def _is_ours(self, hamiltonian: dict[str, float] | None) -> bool:
        if hamiltonian is None:
            return False
        has_same_core = isclose(hamiltonian["core"], self._hamiltonian["core"], rel_tol=1e-13, abs_tol=SAME_CORE)
        return has_same_core and abs(hamiltonian["e_hf"] - self._hamiltonian["e_hf"]) < SAME_HARTREE_FOCK

    def _stored_results(self) -> dict[int, TileResult]:
        """Return the stored tiles that were converged as well as is asked for now, and have any (T) that is wanted."""
        _, domain = self._contents.record["thresholds"]
        found = {}
        for entry in self._run["tiles"].values():
            # A (T) that is not extrapolated serves only if it has the whole domain.
            is_complete = "e_t_extrapolated" in entry["result"] or (self._triples or 0.0) <= domain
            has_triples = entry["triples"] == self._triples and is_complete
            if np.less_equal(entry["tolerances"], self._tolerances).all() and (has_triples or self._triples is None):
                fields = entry["result"] | {"atoms": tuple(entry["result"]["atoms"])}
                if not has_triples:
                    fields |= _WITHOUT_TRIPLES
                found[fields["number"]] = self._with_error(TileResult(**fields))
        return found

    def _with_error(self, result: TileResult) -> TileResult:
        """Return a result with its estimated error. That is not stored, since it depends on whether (T) is wanted."""
        return replace(result, error=errors.part_of(result, self._thresholds))
