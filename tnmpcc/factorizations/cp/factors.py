"""CP factors that exist already: fitted earlier, read from a file, or made with tensorly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...algebra import Space, Tensor
from ...chemistry.orbitals.matching import rotation_between, same_signature
from ...errors import InputError
from ..blocks import Block, Integrals
from ..protocol import Factorization, Fit, Form
from .als import ALS

_NAMES = {"oo": ("M_oo", "I_oo", "I_oo"), "ov": ("L_ov", "K_ov", "A_ov"), "vv": ("V_vv", "C_vv", "C_vv")}
"""The paper calls the factors by these letters."""
RANKS = {
    name: Space(f"R_{name}", letters, meaning=f"the CP rank of {name}")
    for name, letters in (("oo", "U V"), ("ov", "S T"), ("vv", "W Y"))
}


def cp_form(block: Block, rank: int, exact: bool | None = False) -> Form:
    space = RANKS[block.name]
    names = _NAMES[block.name]
    tensors = {
        name: Tensor(name, [axis, space], meaning=f"the CP factor of J_{block.name} for its {axis.meaning}")
        for name, axis in zip(names, block.spaces, strict=True)
    }
    aux, left, right = (tensors[name] for name in names)
    S = space.index(space.letters[0])
    return Form(lambda Q, p, q: aux[Q, S] * left[p, S] * right[q, S], {space: rank}, exact=exact)


@dataclass(frozen=True, eq=False, repr=False)
class CPFactors(Factorization):
    """The fitted CP factors of one block, from `MPCC.fitted_factors` or `load_factors`.

    As a value of `factors` they are used again without a fit: for any fragment, and for orbitals that span the same
    spaces. Other orbitals raise `InputError`.

    Attributes:
        summary (dict): The fit's "rank", relative "error", "sweeps" and "seconds".
        exact (bool): Whether a run on them is corrected by exact passes, as the one that fitted them was.
    """

    matrices: tuple[np.ndarray, ...]
    """These are the auxiliary, the left and the right factor."""
    block: str | None = None
    orbitals: tuple[np.ndarray, ...] | None = None
    """The orbital factors refer to these orbitals. Without them `mo_coeff` is assumed, and is put to a test."""
    basis: np.ndarray | None = None
    """The integrals that were fitted had this `signature`."""
    summary: Mapping[str, float] = field(default_factory=dict)
    exact: bool = False

    @classmethod
    def fitted(
        cls, integrals: Integrals, aux: np.ndarray, left: np.ndarray, right: np.ndarray, summary: Mapping[str, float]
    ) -> Fit:
        """Return a fit from factors in the working orbitals. They are kept in those of `mo_coeff`."""
        summary = {"rank": aux.shape[1], **summary}
        rotations = integrals.rotations
        orbitals = tuple(x @ rotation.T for x, rotation in zip(integrals.orbitals, rotations, strict=True))
        matrices = aux, rotations[0] @ left, rotations[1] @ right
        factors = cls(matrices, integrals.name, orbitals, integrals.signature, summary, integrals.is_corrected)
        return Fit(dict(zip(_NAMES[integrals.name], (aux, left, right), strict=True)), summary, factors)

    @property
    def tensor(self) -> Any:
        """A tensorly `CPTensor` of J[Q,p,q], in the correlated orbitals of the `mo_coeff` that was fitted."""
        from tensorly.cp_tensor import CPTensor  # slow to import

        return CPTensor((np.ones(self.rank), [matrix.copy() for matrix in self.matrices]))

    @property
    def rank(self) -> int:
        """The number of columns of each factor."""
        return self.matrices[0].shape[1]

    def __repr__(self) -> str:
        return f"CPFactors(rank={self.rank})"

    def form(self, block: Block) -> Form:
        if self.block not in (None, block.name):
            raise InputError(f"the factors given for {block.name} were made for {self.block}")
        matrices_of((None, self.matrices), block)
        return cp_form(block, self.rank, self.exact)

    def check(self, mol: Any, signature: np.ndarray, orbitals: tuple[np.ndarray, ...]) -> None:
        self._rotations(mol, signature, orbitals)

    def fit(self, integrals: Integrals) -> Fit:
        aux, *given = matrices_of((None, self.matrices), integrals)
        rotations = self._rotations(integrals.mol, integrals.signature, integrals.orbitals) or integrals.rotations
        left, right = (rotation.T @ factor for rotation, factor in zip(rotations, given, strict=True))
        if not integrals.reproducible:
            # The stored auxiliary factor may refer to other rows Q. The orbital factors determine it.
            aux, left, right, error, _ = ALS(integrals, self.rank).start(left, right)
        else:
            error = self.summary["error"] if self.orbitals else _tested_error(integrals, aux, left, right)
        return self.fitted(integrals, aux, left, right, {"error": error, "sweeps": 0, "seconds": 0.0})

    def _rotations(self, mol: Any, signature: np.ndarray, orbitals: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Return the rotations from the factors' own orbitals, if they name any, to others that span the same space."""
        if self.orbitals is None or self.basis is None:
            return []
        overlap = mol.intor_symmetric("int1e_ovlp")
        problem = "the geometry or a basis set differs"
        if same_signature(self.basis, signature):
            found = [rotation_between(old, new, overlap) for old, new in zip(self.orbitals, orbitals, strict=True)]
            if len(rotations := [rotation for rotation in found if rotation is not None]) == len(found):
                return rotations
            problem = "these span a different space"
        raise InputError(f"the {self.block} factors were made for other orbitals: {problem}")


def _tested_error(integrals: Integrals, aux: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    """Return the error of stored factors on these integrals.

    Factors of these integrals would have an auxiliary factor that is nearly the best for their other two.
    """
    als = ALS(integrals, aux.shape[1])
    error = als.error_of(aux, left, right)
    best = als.start(left, right).error
    if error > min(1.5 * best + 1e-3, 0.7):
        raise InputError(
            f"the CPTensor for {integrals.name} was made for other orbitals or is not converged: its relative error is "
            f"{error:.2g}. To use it as the start of a fit, pass CP(init=tensor)."
        )
    return error


def matrices_of(tensor: Any, block: Block | None = None) -> tuple[np.ndarray, ...]:
    """Return the three factors of a `CPTensor`, with its weights in the first, checked against any given block."""
    try:
        weights, factors = tensor
        aux, left, right = (np.asarray(factor, dtype=float) for factor in factors)
        aux = aux if weights is None else aux * weights
        valid = all(x.ndim == 2 and x.shape[1] == aux.shape[1] > 0 and np.isfinite(x).all() for x in (aux, left, right))
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"expected a tensorly CPTensor with three finite factors, not {type(tensor).__name__}")
    if block is None:
        return aux, left, right
    if (shape := (len(aux), len(left), len(right))) != block.shape:
        raise InputError(
            f"the {block.name} factors were made for other orbitals: their shape is {shape}, not {block.shape}"
        )
    if block.symmetric and not np.array_equal(left, right):
        scales = (left * right).sum(axis=0) / np.maximum(np.square(left).sum(axis=0), 1e-300)
        if not np.allclose(left * scales, right, rtol=0, atol=1e-8 * abs(right).max()):
            raise InputError(f"the two orbital factors of {block.name} must be equal, up to the scale of each column")
        return aux * scales, left, left
    return aux, left, right
