"""Checkpoints: all that a killed calculation needs in order to go on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ... import files
from ...chemistry import meanfield
from ...chemistry.orbitals.fragments import AVAS, is_natural
from ...chemistry.orbitals.matching import SAME_NATURAL_SPACE, SAME_SPACE, lies_within, rotation_between, same_signature
from ...chemistry.orbitals.partition import partition
from ...errors import InputError
from ...factorizations import CP, DF, Block, CPFactors, Factorization, Fit
from ...factorizations.covariance import rotated
from ...factorizations.protocol import code_digest, groups_of
from ...factorizations.rewriting import Forms
from ...factorizations.stored import StoredFit
from ...methods.amplitudes import Amplitudes
from ...stages.setup import Setup
from .contents import FORMAT_VERSION, Contents
from .history import Iteration

GROUP = "tnmpcc"
_CODE = " code="
SPIN_TREATMENTS = {2: "a closed shell (restricted)", 4: "an open shell (unrestricted)"}
"""The number of sides in a checkpoint tells its treatment of spin."""


class Checkpoint:
    """Making one reads the file, if there is one, and refuses it unless it is of this calculation.

    Without a path, it stores nothing.
    """

    def __init__(self, path: files.Path | None, setup: Setup):
        orbitals, mol, factorizations = setup.orbitals, setup.orbitals.mol, setup.factorizations(setup.choice.factors)
        self._path, self._warn, self._factorizations = path, orbitals.warn, factorizations
        self._orbitals, self._method, self._sizes = orbitals, setup.method, setup.sizes
        self._recipes = {name: self._recipe(name) if path else "" for name in factorizations}
        self._frozen = setup.options.frozen
        self._has_domain = setup.options.domain is not None
        is_loose = self._has_domain or any(map(is_natural, orbitals.partition.fragments))
        self._lean = SAME_NATURAL_SPACE if is_loose else SAME_SPACE
        stored = open_checkpoint(path) if path else None
        self.contents = Contents(
            self._method.name,
            orbitals.signature,
            np.array([*mol.atom_charges(), mol.nelectron]),
            orbitals.coefficients,
            np.array(setup.fragments.counts, dtype=int).reshape(-1, len(self._method.sides)),
        )
        if stored:
            self._adopt(stored, mol.intor_symmetric("int1e_ovlp"))

    @property
    def reusable_factors(self) -> Mapping[str, Factorization]:
        """The stored factors that were fitted with the present settings."""
        stored = self.contents.factors.items()
        return {name: factors for name, factors in stored if self._is_current(name) and self._serves(name, factors)}

    def _is_current(self, name: str) -> bool:
        ours = self._recipes[name]
        stored = self.contents.recipes[name].split("\n")
        # The first two releases stored a recipe without its code.
        return bool(ours) and (ours in stored or ours.partition(_CODE)[0] in stored)

    def _serves(self, name: str, factors: Factorization) -> bool:
        orbitals = self._orbitals
        try:
            if isinstance(factors, StoredFit):
                factors.rotations(orbitals.mol, orbitals.of_channel(name))
            else:
                factors.check(orbitals.mol, orbitals.signature, tuple(orbitals.coefficients[side] for side in name))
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

    def start_anew(self, amplitudes: Amplitudes) -> None:
        """The history goes with the amplitudes that it led to."""
        self.contents.amplitudes, self.contents.history = amplitudes, []

    def save_amplitudes(self, amplitudes: Amplitudes, history: list[Iteration]) -> None:
        self.contents.amplitudes, self.contents.history = amplitudes, history
        self._save()

    def _recipe(self, name: str) -> str:
        """Return a text that changes whenever a block must be fitted again, or an empty one if it needs no fit.

        For a user's own factorization, the text also holds its form, a digest of its code, and its other blocks.
        """
        factorization = self._factorizations[name]
        if type(factorization) is CP:
            return factorization.recipe
        if isinstance(factorization, DF | CPFactors | StoredFit):
            return ""
        (names,) = (x for x in groups_of(self._factorizations) if name in x.split("+"))
        form = factorization.form(block := Block.of(name, self._method.integrals[name], self._sizes))
        rules = [rule.formula for rule in Forms({block.name: block.tensor}, {block.name: form}).rules.values()]
        return f"{names} {factorization.recipe!r} {rules} {dict(form.sizes)}{_CODE}{code_digest(factorization)}"

    def _save(self) -> None:
        if self._path:
            files.update_checkpoint(self._path, GROUP, FORMAT_VERSION, self.contents.write, self._warn)

    def _adopt(self, stored: Contents, overlap: np.ndarray) -> None:
        ours = self.contents
        if stored.orbitals.keys() != ours.orbitals.keys():
            theirs, this = (SPIN_TREATMENTS[len(x.orbitals)] for x in (stored, ours))
            raise self._refusal(f"spin treatment: it holds {theirs}, and this calculation is of {this}")
        if not (same_signature(stored.signature, ours.signature) and np.array_equal(stored.charges, ours.charges)):
            raise self._refusal("molecule, geometry or basis")
        if stored.method != ours.method or stored.amplitudes.keys() - self._method.tensors.keys():
            raise self._refusal(f"method, {stored.method}")
        is_migrated = self._has_avas_cut(stored, overlap) and not self._holds_valence_fragments(stored, overlap)
        if not (self._has_domain and is_migrated):
            lean = self._lean if self._has_domain else SAME_SPACE
            if any(rotation_between(stored.orbitals[x], y, overlap, lean) is None for x, y in ours.orbitals.items()):
                raise self._refusal("mean field or frozen core" + ", or of another domain" * self._has_domain)
        pairs = zip(_fragment_orbitals(stored), _fragment_orbitals(ours), strict=True)
        if is_migrated or (
            np.array_equal(stored.fragment_sizes, ours.fragment_sizes)
            and all(rotation_between(*pair, overlap, self._lean) is not None for pair in pairs)
        ):
            self._take_over(stored, overlap)
        elif self._holds_valence_fragments(stored, overlap):
            raise InputError(
                f"the checkpoint {self._path} is of another fragment: the valence orbitals alone, which used to be the "
                "default. It is left as it is. To go on from it, pass AVAS(), or AVAS(atoms) for some atoms (--natural "
                "none). Otherwise choose another file."
            )
        else:
            raise self._refusal("fragment")

    @cached_property
    def _valence_orbitals(self) -> list[np.ndarray]:
        """The orbitals that the fragments would have without natural ones, in the order of `_fragment_orbitals`."""
        orbitals = self._orbitals
        bare = [replace(x, natural=None) if isinstance(x, AVAS) else x for x in orbitals.partition.fragments]
        occupations = meanfield.occupations(orbitals.mf)
        parts = partition(orbitals.mol, orbitals.mo_coeff, occupations, self._frozen, bare, lambda told: None)
        return [side.coefficients @ fragment.vectors for side in parts.sides for fragment in side.fragments]

    def _contains_valence_fragments(self, stored: Contents, overlap: np.ndarray) -> bool:
        """Whether we ask for natural orbitals, and the stored fragments hold the valence orbitals of our atoms."""
        fragments = self._orbitals.partition.fragments
        if not any(map(is_natural, fragments)) or len(stored.fragment_sizes) != len(fragments):
            return False
        pairs = zip(_fragment_orbitals(stored), self._valence_orbitals, strict=True)
        return all(lies_within(valence, old, overlap) for old, valence in pairs)

    def _holds_valence_fragments(self, stored: Contents, overlap: np.ndarray) -> bool:
        """Whether the stored fragments are ours, but without the natural orbitals that we ask for."""
        if not self._contains_valence_fragments(stored, overlap):
            return False
        return stored.fragment_sizes.T.ravel().tolist() == [x.shape[1] for x in self._valence_orbitals]

    def _has_avas_cut(self, stored: Contents, overlap: np.ndarray) -> bool:
        """Whether an earlier release has stored our fragments, as it drew them. Its amplitudes serve as a start."""
        return not stored.has_smooth_weights and self._contains_valence_fragments(stored, overlap)

    def _take_over(self, stored: Contents, overlap: np.ndarray) -> None:
        """Takes all that is stored, with the amplitudes projected on our orbitals."""
        ours = self.contents
        ours.history = stored.history
        ours.factors = stored.factors
        ours.recipes = stored.recipes
        sides = self._method.sides
        whole = {space: stored.orbitals[x.key].T @ overlap @ ours.orbitals[x.key] for space, x in sides.items()}
        pairs = zip(_fragment_orbitals(stored), _fragment_orbitals(ours), strict=True)
        blocks = (old.T @ overlap @ new for old, new in pairs)
        own = {space: [next(blocks) for _ in ours.fragment_sizes] for space in sides}
        for name, amplitudes in stored.amplitudes.items():
            spaces = self._method.tensors[name].spaces
            if isinstance(amplitudes, Amplitudes):
                ours.amplitudes[name] = Amplitudes(
                    (number, rotated(block, spaces, {space: own[space][number] for space in sides}))
                    for number, block in amplitudes.items()
                )
            else:
                ours.amplitudes[name] = rotated(amplitudes, spaces, whole)

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"the checkpoint {self._path} is of another {what}. It is left as it is; choose another file."
        )


def _fragment_orbitals(contents: Contents) -> list[np.ndarray]:
    """The orbitals of every fragment on the first side, then on the second, and so on."""
    found = []
    for key, sizes in zip("ovOV", contents.fragment_sizes.T, strict=False):
        found += np.split(contents.orbitals[key], np.cumsum(sizes), axis=1)[:-1]
    return found


def open_checkpoint(path: files.Path) -> Contents | None:
    files.check_writable(path)
    return files.read_group(path, GROUP, FORMAT_VERSION, Contents.read)
