"""The orbitals that a user has chosen to correlate, under the names that PySCF's own methods have for them."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from ...errors import InputError
from .. import meanfield
from .frozen import chemical_core, core_sizes, correlated_masks

CHEMICAL_CORE = ...
"""This value of `frozen` means the core of whatever orbitals there are. An ellipsis stays itself when pickled."""
Owner = TypeVar("Owner", bound="ChosenOrbitals")


class ChosenOrbitals:
    """A base of `MPCC` and `Tiled`. Whatever it gives for an open shell is a pair, alpha and beta."""

    _scf: Any
    _mo_coeff: Any
    _frozen: Any

    def _solve_mean_field(self) -> list[str]:
        """Runs the mean field if it never was, and gives remarks on the choice of its state."""
        raise NotImplementedError

    @property
    def _is_open(self) -> bool:
        return meanfield.is_open(self._scf)

    def _packed(self, by_channel: Any) -> Any:
        return tuple(by_channel) if self._is_open else by_channel[0]

    @property
    def mo_coeff(self) -> Any:
        """The orbitals that `frozen`, `Orbitals`, `t1` and `t2` refer to. By default, the mean field's."""
        given = self._scf.mo_coeff if self._mo_coeff is None else self._mo_coeff
        return meanfield.by_channel(self._scf, given) if self._is_open and given is not None else given

    @mo_coeff.setter
    def mo_coeff(self, orbitals: Any) -> None:
        self._mo_coeff = orbitals

    @property
    def frozen(self) -> Any:
        """A number of lowest orbitals, or one or two lists of any. After `set_frozen()` it follows the molecule."""
        mf = self._scf
        if self._frozen is CHEMICAL_CORE and (self.mo_coeff is None or mf.mo_occ is None):
            return int(core_sizes(mf.mol).sum())
        if self._frozen is CHEMICAL_CORE:
            return chemical_core(mf.mol, meanfield.by_channel(mf, self.mo_coeff), meanfield.occupations(mf))
        return self._frozen

    @frozen.setter
    def frozen(self, orbitals: Any) -> None:
        self._frozen = orbitals

    def set_frozen(self: Owner, method: str = "auto", window: tuple[float, float] = (-1000.0, 1000.0)) -> Owner:
        """Choose `frozen`, and return this object.

        Args:
            method: "auto" freezes each atom's chemical core. "window" freezes by orbital energy, and runs the SCF.
            window: The lowest and highest energy that stay correlated, in Eh.
        """
        if method not in ("auto", "window"):
            raise InputError(f"set_frozen takes the method 'auto' or 'window', not {method!r}")
        if method == "auto":
            self.frozen = CHEMICAL_CORE
        else:
            self._solve_mean_field()
            self.frozen = meanfield.outside_window(self._scf, window)
        return self

    @property
    def mo_occ(self) -> Any:
        """The occupations of the columns of `mo_coeff`, which are the mean field's."""
        return meanfield.occupations(self._scf) if self._is_open and self._scf.mo_occ is not None else self._scf.mo_occ

    @property
    def nocc(self) -> Any:
        """The number of correlated occupied orbitals, or a pair. None until the mean field has run."""
        return None if self.mo_occ is None else self._packed([int((x > 0).sum()) for x in self._correlated()])

    @property
    def nmo(self) -> Any:
        """The number of correlated orbitals, occupied and virtual, or a pair. None until the mean field has run."""
        return None if self.mo_occ is None else self._packed(list(map(len, self._correlated())))

    def get_frozen_mask(self) -> Any:
        """True for each column of `mo_coeff` that is correlated, as in PySCF. It runs the SCF if that never was."""
        if self._scf.mo_coeff is None:
            self._solve_mean_field()
        return self._packed(correlated_masks(self.frozen, meanfield.occupations(self._scf)))

    def _correlated(self) -> list[np.ndarray]:
        """Return the occupations of each channel's correlated orbitals."""
        masks = np.atleast_2d(self.get_frozen_mask())
        return [x[mask] for x, mask in zip(meanfield.occupations(self._scf), masks, strict=True)]

    def _check_own_orbitals(self, mf: Any) -> None:
        """Before the SCF of another geometry."""
        if (
            self._mo_coeff is not None
            and not meanfield.orthonormality_error(mf, self._mo_coeff) < meanfield.ORTHONORMAL
        ):
            raise InputError(
                "the given mo_coeff is not orthonormal for this molecule. Orbitals cannot be carried to another "
                "geometry, and `frozen` and `Orbitals` count in them. Pass new ones as mo_coeff, or mo_coeff=None "
                "for the mean field's."
            )
