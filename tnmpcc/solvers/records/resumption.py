"""What a run of MPCC takes over from its checkpoint, and what it stores there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...chemistry.orbitals.fragments import AVAS, is_natural
from ...chemistry.orbitals.matching import SAME_NATURAL_SPACE, SAME_SPACE, lies_within, rotation_between
from ...chemistry.orbitals.partition import partition
from ...errors import InputError
from ...factorizations import CP, DF, Block, CPFactors, Factorization, Fit
from ...factorizations.covariance import rotated
from ...factorizations.protocol import code_digest, groups_of
from ...factorizations.rewriting import Forms
from ...factorizations.stored import StoredFit
from ...methods.amplitudes import Amplitudes
from ...stages.setup import Setup
from .checkpoint import Checkpoint, Subject
from .contents import Contents
from .history import Iteration

_CODE = " code="


class Resumption:
    """The state of a run as its checkpoint has it. Making one refuses a checkpoint of another calculation."""

    def __init__(self, checkpoint: Checkpoint[Contents], setup: Setup):
        self._checkpoint = checkpoint
        self._setup = setup
        self._factorizations = setup.factorizations
        self._recipes = {name: self._recipe(name) if checkpoint.path else "" for name in self._factorizations}
        fragment_sizes = np.array(setup.fragments.counts, dtype=int).reshape(-1, len(setup.method.sides))
        subject = Subject.of(setup.reference, setup.orbitals.coefficients)
        self.contents = Contents(setup.method.name, subject, fragment_sizes)
        if checkpoint.stored:
            overlap = setup.reference.mol.intor_symmetric("int1e_ovlp")
            self._check(checkpoint.stored, overlap)
            self._take_over(checkpoint.stored, overlap)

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
        """Return whether stored factors are of this molecule and span these orbitals."""
        reference = self._setup.reference
        orbitals = self._setup.orbitals
        try:
            if isinstance(factors, StoredFit):
                factors.rotations(reference.mol, orbitals.of_channel(name))
            else:
                factors.check(reference.mol, reference.signature, tuple(orbitals.coefficients[key] for key in name))
        except InputError:
            return False
        return True

    def save_fit(self, names: str, fit: Fit) -> None:
        """Store the factors of some blocks, whose names are joined by "+", if they are new and can be used again."""
        blocks = names.split("+")
        factors = self.contents.factors
        kind = CPFactors if type(self._factorizations[blocks[0]]) is CP else StoredFit
        if isinstance(fit.reusable, kind) and self._recipes[blocks[0]] and blocks[0] not in self.reusable_factors:
            # What is left of an earlier joint fit is of no use.
            for name in [x for x in factors if any(factors[x] is factors.get(block) for block in blocks)]:
                del factors[name]
            for name in blocks:
                # A fit may have changed its own object, which is then the same factorization still.
                recipes = dict.fromkeys([self._recipes[name], self._recipe(name)])
                factors[name] = fit.reusable
                self.contents.recipes[name] = "\n".join(recipes)
            self._checkpoint.save(self.contents)

    def start_anew(self, amplitudes: Amplitudes) -> None:
        """Put other amplitudes in place of the stored ones, and drop the history that led to those."""
        self.contents.amplitudes = amplitudes
        self.contents.history = []

    def save_amplitudes(self, amplitudes: Amplitudes, history: list[Iteration]) -> None:
        self.contents.amplitudes = amplitudes
        self.contents.history = history
        self._checkpoint.save(self.contents)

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
        block = Block.of(name, self._setup.method.integrals[name], self._setup.sizes)
        form = factorization.form(block)
        rules = [rule.formula for rule in Forms({block.name: block.tensor}, {block.name: form}).rules.values()]
        return f"{names} {factorization.recipe!r} {rules} {dict(form.sizes)}{_CODE}{code_digest(factorization)}"

    def _check(self, stored: Contents, overlap: np.ndarray) -> None:
        """Refuse stored contents unless they are of our molecule, method, orbitals and fragments."""
        checkpoint = self._checkpoint
        ours = self.contents
        checkpoint.check_molecule(ours.subject)
        if stored.method != ours.method or stored.amplitudes.keys() - self._setup.method.tensors.keys():
            raise checkpoint.refusal(f"another method, {stored.method}")

        # Earlier releases drew a fragment with natural orbitals by AVAS's cut, and by default took none of those.
        valence = self._valence_sizes_within(stored, overlap)
        is_bare = valence == stored.fragment_sizes.T.ravel().tolist()
        is_drawn_by_cut = valence is not None and not is_bare and not stored.has_smooth_weights

        has_domain = self._setup.options.domain is not None
        if not has_domain:
            checkpoint.check_orbitals(ours.subject, overlap)
        elif not is_drawn_by_cut:
            checkpoint.check_orbitals(ours.subject, overlap, SAME_NATURAL_SPACE, ", or of another domain")
        if is_drawn_by_cut or self._has_our_fragments(stored, overlap):
            return
        if is_bare:
            raise checkpoint.refusal(
                "another fragment: the valence orbitals alone, which used to be the default",
                ". To go on from it, pass AVAS(), or AVAS(atoms) for some atoms (--natural none). Otherwise choose "
                "another file",
            )
        raise checkpoint.refusal("another fragment")

    def _has_our_fragments(self, stored: Contents, overlap: np.ndarray) -> bool:
        if not np.array_equal(stored.fragment_sizes, self.contents.fragment_sizes):
            return False
        fragments = self._setup.orbitals.partition.fragments
        is_loose = self._setup.options.domain is not None or any(map(is_natural, fragments))
        lean = SAME_NATURAL_SPACE if is_loose else SAME_SPACE
        pairs = zip(stored.fragment_orbitals(), self.contents.fragment_orbitals(), strict=True)
        return all(rotation_between(old, new, overlap, lean) is not None for old, new in pairs)

    def _valence_sizes_within(self, stored: Contents, overlap: np.ndarray) -> list[int] | None:
        """Return the sizes that our fragments have without their natural orbitals, if the stored ones contain those."""
        reference = self._setup.reference
        fragments = self._setup.orbitals.partition.fragments
        if not any(map(is_natural, fragments)) or len(stored.fragment_sizes) != len(fragments):
            return None
        bare = [replace(x, natural=None) if isinstance(x, AVAS) else x for x in fragments]
        sides = partition(
            reference.mol, reference.mo_coeff, reference.occupations, reference.frozen, bare, lambda told: None
        ).sides
        valence = [side.coefficients @ fragment.vectors for side in sides for fragment in side.fragments]
        pairs = zip(valence, stored.fragment_orbitals(), strict=True)
        return [x.shape[1] for x in valence] if all(lies_within(own, old, overlap) for own, old in pairs) else None

    def _take_over(self, stored: Contents, overlap: np.ndarray) -> None:
        """Take all that is stored, with the amplitudes projected on our orbitals."""
        ours = self.contents
        method = self._setup.method
        ours.history = stored.history
        ours.factors = stored.factors
        ours.recipes = stored.recipes
        whole = {}
        for space, side in method.sides.items():
            whole[space] = stored.subject.orbitals[side.key].T @ overlap @ ours.subject.orbitals[side.key]
        pairs = zip(stored.fragment_orbitals(), ours.fragment_orbitals(), strict=True)
        blocks = (old.T @ overlap @ new for old, new in pairs)
        own = {space: [next(blocks) for _ in ours.fragment_sizes] for space in method.sides}
        for name, amplitudes in stored.amplitudes.items():
            spaces = method.tensors[name].spaces
            if isinstance(amplitudes, Amplitudes):
                ours.amplitudes[name] = Amplitudes(
                    (number, rotated(block, spaces, {space: own[space][number] for space in method.sides}))
                    for number, block in amplitudes.items()
                )
            else:
                ours.amplitudes[name] = rotated(amplitudes, spaces, whole)
