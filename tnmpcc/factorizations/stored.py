"""A user's fit as plain data: its forms spelled out, and its arrays. It can be used again without the user's code."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import networks
from ..algebra import Access, Definition, Index, Space, Tensor
from ..algebra.definitions import as_rule, dependencies, spaces_in
from ..algebra.expressions import ONE, Identity, Ones, Term, delta, ones
from ..algebra.functions import STOCK
from ..chemistry.orbitals.matching import rotation_between, same_signature
from ..errors import InputError
from .blocks import Block, Integrals
from .covariance import fixed_indices, rotated
from .protocol import Fit, Form, JointFactorization
from .rewriting import Forms, pair_key

ORBITALS = {"o": networks.occupied, "v": networks.virtual}
"""The orbitals of these spaces are stored with a fit."""


class StoredFit(JointFactorization):
    """`description` is from `describe`. The arrays are in the `orbitals`, AO coefficients by "o" and "v"."""

    def __init__(
        self,
        description: dict[str, Any],
        arrays: Mapping[str, np.ndarray],
        orbitals: Mapping[str, np.ndarray],
        signature: np.ndarray,
        summary: Mapping[str, float],
    ):
        self.description = description
        self.arrays = dict(arrays)
        self.orbitals = dict(orbitals)
        self.signature = signature
        self.summary = dict(summary)
        self._spaces = _spaces_from(description["spaces"])
        self._tensors: list[Tensor] = []
        for entry in description["tensors"]:
            self._tensors.append(self._tensor_from(entry))
        self._rules: dict[str, Any] = {key: self._tensors[number] for key, number in description["rules"].items()}
        inputs = (tensor for tensor in self._tensors if type(tensor) is Tensor and not tensor.home)
        self._inputs = {tensor: self.arrays[tensor.name] for tensor in inputs}
        lengths = (zip(tensor.spaces, array.shape, strict=True) for tensor, array in self._inputs.items())
        self._sizes = {space: size for pairs in lengths for space, size in pairs if not space.home}

    def __reduce__(self) -> tuple:
        return StoredFit, (self.description, self.arrays, self.orbitals, self.signature, self.summary)

    def _tensor_from(self, entry: dict[str, Any]) -> Tensor:
        if "stock" in entry:
            return {name: getattr(networks, name) for name in networks.__all__}[entry["stock"]]
        symmetries = {key: entry[key] for key in ("symmetry", "antisymmetry")}
        if "terms" not in entry:
            return Tensor(entry["name"], [self._spaces[number] for number in entry["spaces"]], **symmetries)
        terms, denominator = (
            [Term(x, tuple(map(self._factor, y))) for x, y in entry[side]] for side in ("terms", "over")
        )
        function = entry["apply"] and STOCK[entry["apply"]]
        indices = self._indices(entry["indices"])
        return Definition(
            entry["name"], indices, terms, denominator, function=function, keep=entry["keep"], **symmetries
        )

    def _indices(self, entries: list) -> tuple[Index, ...]:
        return tuple(self._spaces[number].index(name) for name, number in entries)

    def _factor(self, entry: list) -> Access:
        tensor = entry[0]
        indices = self._indices(entry[1])
        if tensor == "δ":
            return delta(*indices)
        return (ones(*indices) if indices else ONE) if tensor == "1" else self._tensors[tensor].at(indices)

    def form(self, block: Block) -> Form:
        if block.name not in self._rules:
            raise InputError(f"the factors given for {block.name} were made for other blocks")
        correction = self._rules.get(f"δ{block.name}")
        exact = self.description["exact"] if block.name == "vv" else False
        return Form(as_rule(self._rules[block.name]), self._sizes, as_rule(correction) if correction else None, exact)

    def four_index_form(self, blocks: Mapping[str, Block]) -> Form | None:
        is_there = any("|" in key for key in self._rules)
        return Form(lambda *x: as_rule(self._rules[pair_key(x)])(*x), self._sizes) if is_there else None

    def check(self, mol: Any, signature: np.ndarray, orbitals: tuple[np.ndarray, ...]) -> None:
        if not same_signature(self.signature, signature):
            raise InputError("these factors were made for other orbitals: the geometry or a basis set differs")

    def rotations(self, mol: Any, orbitals: Mapping[str, np.ndarray]) -> dict[Space, np.ndarray]:
        """Return the rotations from the stored orbitals to others, which must span the same spaces."""
        overlap = mol.intor_symmetric("int1e_ovlp")
        found = {}
        is_fixed = any(fixed_indices(x, ORBITALS.values()) for x in self._tensors if isinstance(x, Definition))
        is_fixed |= any(space.parent in ORBITALS.values() for space in self._spaces)
        for side, space in ORBITALS.items():
            if side in self.orbitals:
                if (rotation := rotation_between(self.orbitals[side], orbitals[side], overlap)) is None:
                    raise InputError("these factors were made for other orbitals: they span a different space")
                if is_fixed and not np.allclose(rotation, np.eye(len(rotation)), atol=1e-7):
                    raise InputError("these factors were made for other orbitals, and their form cannot be rotated")
                found[space] = rotation
        return found

    def fit_together(self, blocks: Mapping[str, Integrals]) -> Fit:
        first = next(iter(blocks.values()))
        rotations = self.rotations(first.mol, first.all_orbitals)
        return Fit(
            {x.name: rotated(array, x.spaces, rotations) for x, array in self._inputs.items()}, self.summary, self
        )


def describe(forms: Forms) -> dict[str, Any] | None:
    """Return the forms as JSON can hold them; or None if they have a function or a subspace of the user's own."""
    rules = forms.rules
    tensors = [x for x in dependencies(rules.values()) if not isinstance(x, Identity | Ones)]
    spaces = spaces_in(rules.values())
    functions = (x.function for x in tensors if isinstance(x, Definition) and x.function)
    if not all(x.home for x in functions) or any(x.parent and not x.home for x in spaces):
        return None

    def indices(listed: tuple[Index, ...]) -> list:
        return [(index.name, spaces.index(index.space)) for index in listed]

    def factor(x: Access) -> list:
        return [x.tensor.name if isinstance(x.tensor, Identity | Ones) else tensors.index(x.tensor), indices(x.indices)]

    def entry(x: Tensor) -> dict[str, Any]:
        if x.home:
            return {"stock": x.home[1]}
        own = {"name": x.name, "spaces": list(map(spaces.index, x.spaces)), **x.symmetry_arguments}
        if not isinstance(x, Definition):
            return own
        terms, over = (
            [(y.coefficient, list(map(factor, y.factors))) for y in side] for side in (x.terms, x.denominator)
        )
        return own | {
            "indices": indices(x.indices),
            "terms": terms,
            "over": over,
            "apply": x.function and x.function.name,
            "keep": x.keep,
        }

    return {
        "spaces": [x.home[1] if x.home else (x.symbol, " ".join(x.letters), x.grows) for x in spaces],
        "tensors": list(map(entry, tensors)),
        "rules": {key: tensors.index(rule) for key, rule in rules.items()},
        "exact": "vv" in forms.single and forms.single["vv"].exact,
    }


def _spaces_from(entries: list) -> list[Space]:
    stock = {name: space for name, space in vars(networks).items() if isinstance(space, Space)}
    return [stock[x] if isinstance(x, str) else Space(x[0], x[1], grows=x[2]) for x in entries]
