"""The canonical polyadic (CP) factorization of a block of integrals: its rank, and how it is fitted."""

from __future__ import annotations

import re
import time
import zlib
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ...chemistry.grid import sample_orbitals
from ...errors import InputError
from ...optimizer.plan import DOUBLE
from ...optimizer.prices import FLOPS_PER_SECOND
from ..blocks import Block, Integrals
from ..protocol import Factorization, Fit, Form
from .als import ALS, Sweep
from .factors import CPFactors, cp_form, matrices_of
from .pivoting import choose_points
from .quadrature import POINTS_PER_RANK as QUADRATURE_POINTS
from .quadrature import auxiliary_factor

DEFAULT_RANKS = {"oo": "0.25X", "ov": "1.5X", "vv": "1.25X"}
UNSWEPT_RANK = "2.5X"
"""Factors for vv that come from a quadrature have this rank by default."""
LEAST_UNSWEPT = 2
"""Below this multiple of X, uncorrected factors need sweeps."""
FIRST_RANK = "0.25X"
"""A rank that grows towards a tolerance begins here."""
GRID_SWEEPS = 5
RANDOM_SWEEPS = 200
"""A fit from a random start takes at most so many sweeps."""
RANDOM_GAIN = 1e-3
"""As in the paper, such a fit stops when a sweep gains less than this."""
POINTS_PER_RANK = 4
GROWTH = 1.25
SWEEP_GAIN = 3.0
"""A few sweeps take at most about this off a grid start's error. Ranks further from `tol` are not swept."""
EXACT = 1e-6
"""Errors come from a difference of squares, which cannot resolve smaller ones."""
FIXED_PRICE = 0.5 * FLOPS_PER_SECOND
"""Any fit costs this much, for its grids and its plans."""


@dataclass(frozen=True, eq=False, repr=False)
class CP(Factorization):
    """A block in canonical polyadic form: J[Q,p,q] ≈ Σ aux[Q,S] left[p,S] right[q,S], with left = right for oo and vv.

    Unless `init`, `tol` or `sweeps` ask for the paper's alternating least squares on the integrals, vv is fitted to a
    quadrature. The fit then needs no J_vv, unless the molecule is so small that the factors are about as large.

    Args:
        rank: A number, or a multiple of the auxiliary basis size such as "2.5X". The default is 0.25X for oo, 1.5X for
            ov and 2.5X for vv, or 1.25X with sweeps. A fit stops at the numerical rank.
        init: The start: "grid" points, "random" numbers as in the paper, or a tensorly `CPTensor` in the correlated
            orbitals of `mo_coeff`.
        tol: Let the rank grow from `rank` until the block's relative error is below this.
        sweeps: The most sweeps of alternating least squares at each rank. The default is 5, or 200 from a random start.
        seed: Of the random start.
        exact: For vv: correct the factors by a few passes over the AO integrals, which gives the DF energy. That is the
            default for a fit to a quadrature, if no other block is factorized.

    Raises:
        InputError: A setting is out of range.

    Examples:
        >>> factors = {"ov": CP("2X"), "vv": CP(tol=0.05)}
    """

    rank: int | str | None = None
    init: Any = "grid"
    tol: float | None = None
    sweeps: int | None = None
    seed: int = 0
    exact: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.exact, bool | None):
            raise InputError(f"CP exact must be True, False or None, not {self.exact!r}")
        if self.rank is not None:
            resolve_rank(self.rank, 1)
        if not isinstance(self.init, str):
            matrices_of(self.init)
        elif self.init not in ("grid", "random"):
            raise InputError(f'the CP start must be "grid", "random" or a CPTensor, not {self.init!r}')
        if self.tol is not None and not (isinstance(self.tol, Real) and EXACT <= self.tol < 1):
            raise InputError(f"the CP tolerance is a relative error from {EXACT} up to 1, not {self.tol!r}")
        for name, value in (("sweeps", self.sweeps or 0), ("seed", self.seed)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"CP {name} must be a whole number from zero up, not {value!r}")

    def __repr__(self) -> str:
        start = self.init if isinstance(self.init, str) else "given"
        exact = "" if self.exact is None else f", exact={self.exact}"
        return f"CP(rank={self.rank!r}, init={start!r}, tol={self.tol}, sweeps={self.sweeps}, seed={self.seed}{exact})"

    @property
    def recipe(self) -> str:
        """The settings, as checkpoints store them in order to know a fit that need not be done again."""
        start = self.init if isinstance(self.init, str) else zlib.crc32(matrices_of(self.init)[0].tobytes())
        exact = "" if self.exact is None else f" exact={self.exact}"
        return f"rank={self.rank} init={start} tol={self.tol} sweeps={self.sweeps} seed={self.seed}{exact}"

    def form(self, block: Block) -> Form:
        if self.exact and block.name != "vv":
            raise InputError(f"CP(exact=True) is for vv alone, not for {block.name}")
        return cp_form(block, self._first_rank(block), self.exact if self._is_unswept(block) else bool(self.exact))

    @property
    def asks_for_correction(self) -> bool:
        """Whether the factors want the exact correction when they are those of vv, and no other block is factorized."""
        return self._has_default_fit if self.exact is None else self.exact

    @property
    def _has_default_fit(self) -> bool:
        return self._starts("grid") and self.tol is None and self.sweeps is None

    def _is_unswept(self, block: Block) -> bool:
        return block.name == "vv" and self._has_default_fit

    def _takes_quadrature(self, integrals: Integrals) -> bool:
        """Return whether to fit by quadrature, which does not pay if the factors are about as large as the block."""
        rank = self._first_rank(integrals)
        is_enough = integrals.is_corrected or rank >= LEAST_UNSWEPT * integrals.shape[0]
        return bool(integrals.direct) and self._is_unswept(integrals) and is_enough and 2 * rank < integrals.pairs

    def _starts(self, how: str) -> bool:
        return isinstance(self.init, str) and self.init == how

    def _first_rank(self, block: Block) -> int:
        given = 0 if isinstance(self.init, str) else matrices_of(self.init, block)[0].shape[1]
        usual = UNSWEPT_RANK if self._is_unswept(block) else DEFAULT_RANKS[block.name]
        default = given or (FIRST_RANK if self.tol else usual)
        return max(min(resolve_rank(self.rank or default, block.shape[0]), block.pairs), given)

    def fit(self, integrals: Integrals) -> Fit:
        return self._fit_to_quadrature(integrals) if self._takes_quadrature(integrals) else self._fit_by_als(integrals)

    def _fit_to_quadrature(self, integrals: Integrals) -> Fit:
        started = time.perf_counter()
        none = np.empty((integrals.shape[1], 0))
        factor, _ = self._extended(none, none, self._first_rank(integrals), integrals, np.random.default_rng(self.seed))
        factor /= np.linalg.norm(factor, axis=0)
        integrals.progress("CP fit of vv: the quadrature")
        aux = auxiliary_factor(integrals, factor)
        (left, right) = (x.T @ factor for x in integrals.probes)
        missing = np.stack([aux @ (row * right).T for row in left], axis=1) - integrals.probed
        error = float(np.linalg.norm(missing) / np.linalg.norm(integrals.probed))
        summary = {"error": error, "sweeps": 0, "seconds": time.perf_counter() - started}
        return CPFactors.fitted(integrals, aux, factor, factor, summary)

    def _fit_by_als(self, integrals: Integrals) -> Fit:
        """Fit by alternating least squares, in double precision, since a rank may have to reach the numerical one."""
        started = time.perf_counter()
        integrals = replace(integrals, precision=DOUBLE)
        left = np.empty((integrals.shape[1], 0))
        right = np.empty((integrals.shape[2], 0))
        if not isinstance(self.init, str):
            _, *given = matrices_of(self.init, integrals)
            left, right = (rotation.T @ factor for rotation, factor in zip(integrals.rotations, given, strict=True))
        rank = self._first_rank(integrals)
        sweeps = 0
        generator = np.random.default_rng(self.seed)
        while True:
            left, right = self._extended(left, right, rank, integrals, generator)
            state, count = self._refined(left, right, integrals)
            sweeps += count
            if self.tol is None or state.error <= self.tol:
                break
            if left.shape[1] < rank or rank >= integrals.pairs:
                raise InputError(
                    f"the CP fit of {integrals.name} reached its numerical rank, {left.shape[1]}, at an error of "
                    f"{state.error:.1e}. Choose a tolerance above that, or DF for this block."
                )
            # Grid points that sweeps have moved are a worse base for further points than the points themselves.
            if not self._starts("grid"):
                left = state.left
                right = state.right
            rank = min(int(GROWTH * rank) + 1, integrals.pairs)
        summary = {"error": state.error, "sweeps": sweeps, "seconds": time.perf_counter() - started}
        return CPFactors.fitted(integrals, state.aux, state.left, state.right, summary)

    def _extended(
        self, left: np.ndarray, right: np.ndarray, rank: int, integrals: Integrals, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors with new columns up to the rank, or up to the numerical rank if that is lower."""
        count = rank - left.shape[1]
        if not count:
            return left, right
        if self._starts("random"):
            new = [generator.uniform(-1, 1, (size, count)) for size in integrals.shape[1:]]
        else:
            integrals.progress(f"CP fit of {integrals.name}: choosing {rank} grid points")
            values = _grid_values(integrals, rank)
            rounded = [x.astype(f"f{integrals.precision}", copy=False) for x in values]
            points = choose_points(rounded[0], rounded[-1], count, (left.T, right.T))
            new = [values[0][points].T, values[-1][points].T]
        return np.hstack([left, new[0]]), np.hstack([right, new[1]])

    def _refined(self, left: np.ndarray, right: np.ndarray, integrals: Integrals) -> tuple[Sweep, int]:
        random = self._starts("random")
        most = self.sweeps if self.sweeps is not None else RANDOM_SWEEPS if random else GRID_SWEEPS
        als = ALS(integrals, left.shape[1])
        state = als.start(left, right)
        count = 0
        if self.tol and self._starts("grid") and state.error > SWEEP_GAIN * self.tol:
            return state, 0
        while count < most and state.error > (self.tol or EXACT):
            integrals.progress(
                f"CP fit of {integrals.name}: rank {left.shape[1]}, sweep {count + 1}, error {state.error:.2e}"
            )
            previous = state.error
            state = als.sweep(state)
            count += 1
            if previous - state.error <= (RANDOM_GAIN if random else 0.0):
                break
        return state, count


def fit_price(name: str, R: int, X: int, O: int, V: int, integral: float) -> float:
    """Return the price of a block's default fit at the rank R, given the price of one three-centre `integral`."""
    price = FIXED_PRICE + POINTS_PER_RANK * R * R * (R + 2 * V) + R**3 + 4 * X * R * R
    if name == "vv":
        return price + QUADRATURE_POINTS * R * (2 * R * (X + V) + integral * X)
    return price + GRID_SWEEPS * (4 * X * O * (V if name == "ov" else O) * R + 3 * R**3 + 4 * X * R * R)


def _grid_values(integrals: Integrals, rank: int) -> list[np.ndarray]:
    """Return the orbitals on a grid, thinned evenly if the Cholesky vectors would not fit in memory."""
    orbitals = integrals.orbitals[: 1 if integrals.symmetric else 2]
    values = sample_orbitals(integrals.mol, orbitals, max(POINTS_PER_RANK * rank, 1500))
    room = max(int(0.6 * integrals.max_bytes / (8 * (rank + 2 * integrals.shape[2]))), 2 * rank)
    if len(values[0]) <= room:
        return values
    kept = np.linspace(0, len(values[0]) - 1, room).astype(int)
    return [side[kept] for side in values]


def resolve_rank(rank: int | str, auxiliary_size: int) -> int:
    match = (
        re.fullmatch(r"(\d{1,9})|(\d{1,6}\.?\d*|\.\d+)?\s*[xX]", rank.strip(), re.ASCII)
        if isinstance(rank, str)
        else None
    )
    if isinstance(rank, Integral) and not isinstance(rank, bool) and rank > 0:
        return int(rank)
    if match and match[1] and int(match[1]):
        return int(match[1])
    if match and not match[1] and float(match[2] or 1):
        return max(round(float(match[2] or 1) * auxiliary_size), 1)
    raise InputError(f'a CP rank must be a positive whole number, or a multiple of X such as "2.5X", not {rank!r}')
