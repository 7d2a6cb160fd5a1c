"""Checkpoints of any kind of run: how one is reserved, read, recognized and updated."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ... import files
from ...chemistry.orbitals.matching import SAME_SPACE, rotation_between, same_signature
from ...chemistry.reference import Reference
from ...errors import InputError

SPIN_TREATMENTS = {2: "a closed shell (restricted)", 4: "an open shell (unrestricted)"}
"""The number of sides in a checkpoint tells its treatment of spin."""


class Subject(NamedTuple):
    """The molecule and the orbitals that a checkpoint is of."""

    signature: np.ndarray
    """These numbers tell the geometry and the two basis sets from others."""
    charges: np.ndarray
    """These are the charges of the nuclei, less their ECP cores, and then the number of electrons."""
    orbitals: Mapping[str, np.ndarray]
    """The correlated orbitals, or those of a domain, are here under the keys of their sides."""

    @classmethod
    def of(cls, reference: Reference, orbitals: Mapping[str, np.ndarray]) -> Subject:
        mol = reference.mol
        return cls(reference.signature, np.array([*mol.atom_charges(), mol.nelectron]), orbitals)


class Storable(Protocol):
    """The contents of one kind of checkpoint, which lie in an HDF5 group of their own."""

    GROUP: ClassVar[str]
    FORMAT_VERSION: ClassVar[int]

    @classmethod
    def read(cls, group: Any) -> Any:
        """Return the contents of a group in any format up to the present one."""

    def write(self, group: Any) -> None: ...


Stored = TypeVar("Stored", bound=Storable)


@dataclass(frozen=True)
class Checkpoint(Generic[Stored]):
    """A file that one run has to itself. Without a path, it holds nothing and stores nothing."""

    path: files.Path | None
    group: str
    stored: Stored | None
    """The file held this when it was opened."""
    warn: Callable[[str], None]

    def check_molecule(self: Checkpoint[Any], ours: Subject) -> None:
        """Refuse a file of another molecule, geometry, basis or treatment of spin."""
        if self.stored is None:
            return
        theirs = self.stored.subject
        if theirs.orbitals.keys() != ours.orbitals.keys():
            stored, wanted = (SPIN_TREATMENTS[len(subject.orbitals)] for subject in (theirs, ours))
            raise self.refusal(f"another spin treatment: it holds {stored}, and this calculation is of {wanted}")
        if not (same_signature(theirs.signature, ours.signature) and np.array_equal(theirs.charges, ours.charges)):
            raise self.refusal("another molecule, geometry or basis")

    def check_orbitals(
        self: Checkpoint[Any], ours: Subject, overlap: np.ndarray, lean: float = SAME_SPACE, or_else: str = ""
    ) -> None:
        """Refuse a file whose orbitals span other spaces than ours, by more than they may `lean` out of them."""
        if self.stored is None:
            return
        theirs = self.stored.subject.orbitals
        if any(rotation_between(theirs[key], own, overlap, lean) is None for key, own in ours.orbitals.items()):
            raise self.refusal(f"another mean field or frozen core{or_else}")

    def refusal(self, what: str, way_out: str = "; choose another file") -> InputError:
        """Return the error for a file that is of something else."""
        return InputError(f"the checkpoint {self.path} is of {what}. It is left as it is{way_out}.")

    def save(self, contents: Stored) -> None:
        """Replace what the file holds. A failure only warns, since it must not end a run."""
        if not self.path:
            return
        try:
            files.write_group(self.path, self.group, contents.FORMAT_VERSION, contents.write)
        except (OSError, InputError) as error:
            self.warn(f"the checkpoint {self.path} could not be updated ({error}); the last good one is kept")


@contextmanager
def open_checkpoint(
    path: files.Path | None, kind: type[Stored], warn: Callable[[str], None]
) -> Iterator[Checkpoint[Stored]]:
    """Yield a checkpoint that no other run can use meanwhile. A damaged, locked or newer file is refused."""
    with files.reserved(path):
        yield read_checkpoint(path, kind, warn)


def read_checkpoint(
    path: files.Path | None, kind: type[Stored], warn: Callable[[str], None], suffix: str = ""
) -> Checkpoint[Stored]:
    """Return a checkpoint in a file that the caller has reserved. A suffix tells many of one kind from each other."""
    group = kind.GROUP + suffix
    stored = files.read_group(path, group, kind.FORMAT_VERSION, kind.read) if path else None
    return Checkpoint(path, group, stored, warn)
