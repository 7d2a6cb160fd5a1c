"""Checkpoints: all that a killed calculation needs in order to go on."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from ... import files
from ...chemistry.orbitals.fragments import is_natural
from ...chemistry.orbitals.matching import SAME_NATURAL_SPACE, SAME_SPACE, rotation_between, same_signature
from ...errors import InputError
from ...factorizations import CP, DF, Block, CPFactors, Factorization, Fit
from ...factorizations.covariance import rotated
from ...factorizations.protocol import groups_of
from ...factorizations.rewriting import Forms
from ...factorizations.stored import StoredFit
from ...methods.amplitudes import Amplitudes
from ...stages.setup import Setup
from .contents import FORMAT_VERSION, Contents
from .history import Iteration

GROUP = "tnmpcc"
SPIN_TREATMENTS = {2: "a closed shell (restricted)", 4: "an open shell (unrestricted)"}
"""By the number of sides."""


class Checkpoint:
    """Making one reads the file, if there is one, and refuses it unless it is of this calculation.

    Without a path, it stores nothing.
    """

    def __init__(self, path: files.Path | None, setup: Setup):
        orbitals, mol, factorizations = setup.orbitals, setup.orbitals.mol, setup.factorizations(setup.choice.factors)
        self._path, self._warn, self._factorizations = path, orbitals.warn, factorizations
        self._orbitals, self._method, self._sizes = orbitals, setup.method, setup.sizes
        self._recipes = {name: self._recipe(name) if path else "" for name in factorizations}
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
        return bool(self._recipes[name]) and self._recipes[name] in self.contents.recipes[name].split("\n")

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
        """Empty for what needs no fit. That of a user's own also holds its form, and the blocks that share it."""
        factorization = self._factorizations[name]
        if type(factorization) is CP:
            return factorization.recipe
        if isinstance(factorization, DF | CPFactors | StoredFit):
            return ""
        (names,) = (x for x in groups_of(self._factorizations) if name in x.split("+"))
        form = factorization.form(block := Block.of(name, self._method.integrals[name], self._sizes))
        rules = [rule.formula for rule in Forms({block.name: block.tensor}, {block.name: form}).rules.values()]
        return f"{names} {factorization.recipe!r} {rules} {dict(form.sizes)}"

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
        if not np.array_equal(stored.fragment_sizes, ours.fragment_sizes):
            raise self._refusal("fragment")
        if stored.method != ours.method or stored.amplitudes.keys() - self._method.tensors.keys():
            raise self._refusal(f"method, {stored.method}")
        rotations = {}
        for place, (space, side) in enumerate(self._method.sides.items()):
            old, new = stored.orbitals[side.key], ours.orbitals[side.key]
            if rotation_between(old, new, overlap, self._lean if self._has_domain else SAME_SPACE) is None:
                raise self._refusal("mean field or frozen core" + ", or of another domain" * self._has_domain)
            ends = np.cumsum(ours.fragment_sizes[:, place])
            pairs = zip(np.split(old, ends, axis=1), np.split(new, ends, axis=1), strict=True)
            rotations[space] = [rotation_between(*pair, overlap, self._lean) for pair in pairs]
            if any(block is None for block in rotations[space]):
                raise self._refusal("fragment")
        ours.history, ours.factors, ours.recipes = stored.history, stored.factors, stored.recipes
        whole = {space: block_diag(*blocks) for space, blocks in rotations.items()}
        for name, blocks in stored.amplitudes.items():
            spaces = self._method.tensors[name].spaces
            if isinstance(blocks, Amplitudes):
                own = {n: {space: x[n] for space, x in rotations.items()} for n in blocks}
                ours.amplitudes[name] = Amplitudes((n, rotated(x, spaces, own[n])) for n, x in blocks.items())
            else:
                ours.amplitudes[name] = rotated(blocks, spaces, whole)

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"the checkpoint {self._path} is of another {what}. It is left as it is; choose another file."
        )


def open_checkpoint(path: files.Path) -> Contents | None:
    files.check_writable(path)
    return files.read_group(path, GROUP, FORMAT_VERSION, Contents.read)
