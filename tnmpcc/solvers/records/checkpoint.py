"""Checkpoints: all that a killed calculation needs in order to go on."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ... import files, networks
from ...chemistry.orbitals.fragments import is_natural
from ...chemistry.orbitals.matching import SAME_NATURAL_SPACE, SAME_SPACE, rotation_between, same_signature
from ...chemistry.orbitals.working import WorkingOrbitals
from ...errors import InputError
from ...factorizations import CP, DF, Block, CPFactors, Factorization, Fit
from ...factorizations.covariance import ORBITALS, rotated
from ...factorizations.protocol import groups_of
from ...factorizations.rewriting import rules_of
from ...factorizations.storage import read_factors, write_factors
from ...factorizations.stored import StoredFit
from ...stages.setup import sizes_of
from .history import Iteration

GROUP = "tnmpcc"
FORMAT_VERSION = 1
_ARRAYS = "signature", "charges", "occupied", "virtual", "fragment_sizes"
_AMPLITUDES = "t1", "t2_fragment"


@dataclass
class Contents:
    signature: np.ndarray
    charges: np.ndarray
    """Of the nuclei, less their ECP cores, and then the number of electrons."""
    occupied: np.ndarray
    virtual: np.ndarray
    """The working orbitals, which the amplitudes refer to."""
    fragment_sizes: np.ndarray
    t1: np.ndarray | None = None
    t2_fragment: np.ndarray | None = None
    history: list[Iteration] = field(default_factory=list)
    factors: dict[str, Any] = field(default_factory=dict)
    recipes: dict[str, str] = field(default_factory=dict)
    """The settings that each block's factors were fitted with."""

    def start_anew(self, t1: np.ndarray | None, t2_fragment: np.ndarray | None) -> None:
        """The history goes with the amplitudes that it led to."""
        self.t1, self.t2_fragment, self.history = t1, t2_fragment, []

    def write(self, group: Any) -> None:
        for name in _ARRAYS + _AMPLITUDES:
            if getattr(self, name) is not None:
                files.write_array(group, name, getattr(self, name))
        group["history"] = json.dumps([asdict(iteration) for iteration in self.history])
        group["recipes"] = json.dumps(self.recipes)
        write_factors(group.create_group("factors"), self.factors)

    @classmethod
    def read(cls, group: Any) -> Contents:
        return cls(
            **{name: group[name][()] for name in _ARRAYS + (_AMPLITUDES if "t1" in group else ())},
            history=[Iteration(**fields) for fields in json.loads(group["history"][()])],
            factors=read_factors(group["factors"]),
            recipes=json.loads(group["recipes"][()]),
        )


class Checkpoint:
    """Making one reads the file, if there is one, and refuses it unless it is of this calculation.

    Without a path, it stores nothing.
    """

    def __init__(self, path: files.Path | None, orbitals: WorkingOrbitals, factorizations: Mapping[str, Factorization]):
        self._path, self._warn, self._factorizations = path, orbitals.warn, factorizations
        self._orbitals, mol = orbitals, orbitals.mol
        self._recipes = {name: self._recipe(name) if path else "" for name in factorizations}
        self._lean = SAME_NATURAL_SPACE if any(map(is_natural, orbitals.partition.fragments)) else SAME_SPACE
        stored = open_checkpoint(path) if path else None
        self.contents = Contents(
            orbitals.signature,
            np.array([*mol.atom_charges(), mol.nelectron]),
            orbitals.coefficients["o"],
            orbitals.coefficients["v"],
            np.array(orbitals.partition.fragment_sizes, dtype=int).reshape(-1, 2),
        )
        if stored:
            self._adopt(stored, mol.intor_symmetric("int1e_ovlp"))

    @property
    def reusable_factors(self) -> Mapping[str, Factorization]:
        """The stored factors that were fitted with the present settings."""
        stored = self.contents.factors.items()
        return {name: factors for name, factors in stored if self._is_current(name) and self._serves(factors)}

    def _is_current(self, name: str) -> bool:
        return bool(self._recipes[name]) and self._recipes[name] in self.contents.recipes[name].split("\n")

    def _serves(self, factors: Factorization) -> bool:
        try:
            if isinstance(factors, StoredFit):
                factors.rotations(self._orbitals.mol, self._orbitals.coefficients)
        except InputError:
            return False
        return True

    def save_fit(self, names: str, fit: Fit) -> None:
        blocks, factors = names.split("+"), self.contents.factors
        kind = CPFactors if type(self._factorizations[blocks[0]]) is CP else StoredFit
        if isinstance(fit.reusable, kind) and self._recipes[blocks[0]] and blocks[0] not in self.reusable_factors:
            # What is left of an earlier joint fit is of no use.
            for name in [x for x in factors if any(factors[x] is factors.get(block) for block in blocks)]:
                del factors[name]
            for name in blocks:
                # A fit may have changed its own object, which is then the same factorization still.
                recipes = dict.fromkeys([self._recipes[name], self._recipe(name)])
                factors[name], self.contents.recipes[name] = fit.reusable, "\n".join(recipes)
            self._save()

    def save_amplitudes(self, t1: np.ndarray, t2_fragment: np.ndarray | None, history: list[Iteration]) -> None:
        self.contents.t1, self.contents.t2_fragment, self.contents.history = t1, t2_fragment, history
        self._save()

    def _recipe(self, name: str) -> str:
        """Empty for what needs no fit. That of a user's own also holds its form, and the blocks that share it."""
        factorization = self._factorizations[name]
        if type(factorization) is CP:
            return factorization.recipe
        if isinstance(factorization, DF | CPFactors | StoredFit):
            return ""
        (names,) = (x for x in groups_of(self._factorizations) if name in x.split("+"))
        form = factorization.form(Block.of(name, sizes_of(self._orbitals)))
        rules = [rule.formula for rule in rules_of({name: form}).values()]
        return f"{names} {factorization.recipe!r} {rules} {dict(form.sizes)}"

    def _save(self) -> None:
        if not self._path:
            return
        try:
            files.write_group(self._path, GROUP, FORMAT_VERSION, self.contents.write)
        except (OSError, InputError) as error:
            self._warn(f"the checkpoint {self._path} could not be updated ({error}); the last good one is kept")

    def _adopt(self, stored: Contents, overlap: np.ndarray) -> None:
        ours = self.contents
        if not (same_signature(stored.signature, ours.signature) and np.array_equal(stored.charges, ours.charges)):
            raise self._refusal("molecule, geometry or basis")
        if not np.array_equal(stored.fragment_sizes, ours.fragment_sizes):
            raise self._refusal("fragment")
        rotations, in_fragments = {}, {}
        for side, (old, new) in enumerate([(stored.occupied, ours.occupied), (stored.virtual, ours.virtual)]):
            if (whole := rotation_between(old, new, overlap)) is None:
                raise self._refusal("mean field or frozen core")
            ends = np.cumsum(ours.fragment_sizes[:, side])
            pairs = zip(np.split(old, ends, axis=1), np.split(new, ends, axis=1), strict=True)
            blocks = [rotation_between(*pair, overlap, self._lean) for pair in pairs]
            if any(block is None for block in blocks):
                raise self._refusal("fragment")
            rotation, size = block_diag(*blocks).reshape(whole.shape), ours.fragment_sizes[:, side].sum()
            rotations[ORBITALS[side]], in_fragments[ORBITALS[side]] = rotation, rotation[:size, :size]
        ours.history, ours.factors, ours.recipes = stored.history, stored.factors, stored.recipes
        if stored.t1 is not None and stored.t2_fragment is not None:
            ours.t1 = rotated(stored.t1, networks.t1.spaces, rotations)
            ours.t2_fragment = rotated(stored.t2_fragment, networks.t2.spaces, in_fragments)

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"the checkpoint {self._path} is of another {what}. It is left as it is; choose another file."
        )


def open_checkpoint(path: files.Path) -> Contents | None:
    files.check_writable(path)
    return files.read_group(path, GROUP, FORMAT_VERSION, Contents.read)
