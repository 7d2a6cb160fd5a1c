"""The finished tiles of a calculation, in a file from which a killed run goes on."""

from __future__ import annotations

import json
from math import isclose
from typing import Any, NamedTuple

import numpy as np

from .. import files
from ..chemistry.meanfield import core_fingerprint
from ..chemistry.orbitals.matching import rotation_between, same_signature
from ..errors import InputError
from ..stages.setup import Setup
from .settings import Settings
from .tile import TileResult

GROUP = "tnmpcc_tiles"
FORMAT_VERSION = 2
SAME_CORE = 1e-9
"""The fingerprints of two core Hamiltonians count as equal within this."""
SAME_HARTREE_FOCK = 1e-8
"""An SCF that is merely repeated gives its energy again to within so many Eh."""
SAME_MP2 = 3e-7
"""An SCF that is merely repeated gives its MP2 energy again to within so many Eh."""
_WITHOUT_TRIPLES = {"e_t": None, "e_t_extrapolated": 0.0}


class Stored(NamedTuple):
    arrays: dict[str, np.ndarray]
    """The "signature" of the molecule, and the correlated orbitals of each side."""
    record: dict[str, Any]
    """Plain data, which is kept as JSON. Its "runs" hold the tiles of each Hamiltonian."""

    @classmethod
    def read(cls, group: Any) -> Stored:
        arrays = {name: array[()] for name, array in group["arrays"].items()}
        record = json.loads(group["record"][()].tobytes())
        if group.attrs["format_version"] == 1:
            # It had one run, which did not record its Hamiltonian, and whose weights came from intrinsic orbitals.
            tiles = {number: entry | {"weights": "intrinsic"} for number, entry in record.pop("tiles").items()}
            record["runs"] = [{"hamiltonian": None, "e_mp2": record.pop("e_mp2"), "tiles": tiles}]
        return cls(arrays, record)

    def write(self, group: Any) -> None:
        for name, array in self.arrays.items():
            files.write_array(group, f"arrays/{name}", array)
        files.write_array(group, "record", np.frombuffer(json.dumps(self.record).encode(), np.uint8))


def open_tiles(path: files.Path) -> Stored | None:
    files.check_writable(path)
    return files.read_group(path, GROUP, FORMAT_VERSION, Stored.read)


class Checkpoint:
    """Making one reads the file, if there is one, and refuses it unless it is of this calculation.

    A weak field changes the orbitals too little for that. So each Hamiltonian has its own run in the file.
    """

    def __init__(self, path: files.Path | None, setup: Setup, settings: Settings):
        orbitals, mol, (groups, thresholds, _) = setup.orbitals, setup.orbitals.mol, settings
        self._path, self._warn = path, orbitals.warn
        self._tolerances = [float(setup.options.conv_tol), float(setup.options.conv_tol_normt)]
        record = {"charges": [*mol.atom_charges().tolist(), int(mol.nelectron)], "atoms": list(map(list, groups))}
        record |= {"thresholds": list(thresholds)}
        arrays = {"signature": orbitals.signature, **orbitals.coefficients}
        self._stored = Stored(arrays, record | {"runs": []})
        if stored := open_tiles(path) if path else None:
            if difference := self._difference(stored, mol.intor_symmetric("int1e_ovlp")):
                raise InputError(f"the checkpoint {path} is of {difference}. It is left as it is; choose another file.")
            self._stored = stored
        self._hamiltonian = {"core": core_fingerprint(orbitals.mf), "e_hf": orbitals.fock_and_energy[1]} if path else {}
        known = (run for run in self._stored.record["runs"] if self._is_ours(run["hamiltonian"]))
        self._run: dict[str, Any] = next(known, {"hamiltonian": self._hamiltonian, "e_mp2": None, "tiles": {}})

    def _is_ours(self, hamiltonian: dict[str, float] | None) -> bool:
        if hamiltonian is None:
            return False
        has_same_core = isclose(hamiltonian["core"], self._hamiltonian["core"], rel_tol=1e-13, abs_tol=SAME_CORE)
        return has_same_core and abs(hamiltonian["e_hf"] - self._hamiltonian["e_hf"]) < SAME_HARTREE_FOCK

    def recognize(self, e_mp2: float) -> None:
        """A run of format 1 is known to be of this Hamiltonian only by its MP2 energy."""
        for run in self._stored.record["runs"]:
            if run["hamiltonian"] is None and not self._run["tiles"] and abs(run["e_mp2"] - e_mp2) < SAME_MP2:
                run["hamiltonian"] = self._hamiltonian
                self._run = run

    def with_earlier_weights(self) -> list[int]:
        """The numbers of the tiles that were stored in format 1."""
        return sorted(int(number) for number, entry in self._run["tiles"].items() if "weights" in entry)

    def _difference(self, stored: Stored, overlap: np.ndarray) -> str | None:
        (old, theirs), (new, ours) = stored, self._stored
        if not same_signature(old["signature"], new["signature"]) or theirs["charges"] != ours["charges"]:
            return "another molecule, geometry or basis"
        sides = new.keys() - {"signature"}
        if old.keys() != new.keys() or any(rotation_between(old[x], new[x], overlap) is None for x in sides):
            return "another mean field or frozen core"
        if theirs["thresholds"] != ours["thresholds"]:
            return "other thresholds, natural={:g} and domain={:g}".format(*theirs["thresholds"])
        return "other tiles" if theirs["atoms"] != ours["atoms"] else None

    @property
    def e_mp2(self) -> float | None:
        return self._run["e_mp2"]

    def finished(self, triples: float | None) -> dict[int, TileResult]:
        """Return the stored tiles that were converged as well as is asked for now, and have any (T) that is wanted."""
        found, (_, domain) = {}, self._stored.record["thresholds"]
        for entry in self._run["tiles"].values():
            # A (T) that is not extrapolated serves only if it has the whole domain.
            is_complete = "e_t_extrapolated" in entry["result"] or (triples or 0.0) <= domain
            has_triples = entry["triples"] == triples and is_complete
            if np.less_equal(entry["tolerances"], self._tolerances).all() and (has_triples or triples is None):
                fields = entry["result"] | {"atoms": tuple(entry["result"]["atoms"])}
                found[fields["number"]] = TileResult(**(fields if has_triples else fields | _WITHOUT_TRIPLES))
        return found

    def add(self, result: TileResult, triples: float | None, e_mp2: float) -> None:
        if not (self._path and result.converged):
            return
        entry = {"result": vars(result), "tolerances": self._tolerances, "triples": triples}
        self._run["tiles"][str(result.number)] = entry
        self._run["e_mp2"] = e_mp2
        if self._run not in self._stored.record["runs"]:
            self._stored.record["runs"].append(self._run)
        files.update_checkpoint(self._path, GROUP, FORMAT_VERSION, self._stored.write, self._warn)
