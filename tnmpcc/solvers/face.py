"""What users see of both `MPCC` and `Tiled`: options as attributes, and PySCF's names for orbitals."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from pyscf import lib

from ..chemistry import copying, meanfield
from ..chemistry.orbitals.frozen import CHEMICAL_CORE, correlated_masks, frozen_orbitals
from ..errors import InputError
from ..stages.journal import Journal
from ..stages.options import Options
from .scf import ensure_solved

Kind = TypeVar("Kind", bound="Face")


def with_defaults(names: Iterable[str]) -> Callable[[type[Kind]], type[Kind]]:
    """Return a decorator that gives a class these options as attributes, with the defaults of `Options`."""

    def decorate(kind: type[Kind]) -> type[Kind]:
        for name in names:
            if not hasattr(kind, name):
                setattr(kind, name, getattr(Options, name))
        return kind

    return decorate


class Face(lib.StreamObject):
    """The base of `MPCC` and `Tiled`. Whatever it gives for an open shell is a pair, alpha and beta."""

    def __init__(self, mf: Any):
        meanfield.check_kind(mf)
        self._scf = mf
        self._mo_coeff: Any = None
        self._frozen: Any = None
        self.mol = mf.mol
        self.verbose = mf.verbose
        self.stdout = mf.stdout
        self.max_memory = mf.max_memory

    def _options(self) -> Options:
        """Return the present values of the options as a record."""
        raise NotImplementedError

    @property
    def mo_coeff(self) -> Any:
        """The orbitals that `frozen`, `Orbitals`, `t1` and `t2` refer to. By default they are the mean field's."""
        given = self._scf.mo_coeff if self._mo_coeff is None else self._mo_coeff
        return meanfield.by_channel(self._scf, given) if self._is_open and given is not None else given

    @mo_coeff.setter
    def mo_coeff(self, orbitals: Any) -> None:
        self._mo_coeff = orbitals

    @property
    def frozen(self) -> Any:
        """A number of lowest orbitals, or one or two lists of any. After `set_frozen()` it follows the molecule."""
        return frozen_orbitals(self._frozen, self._scf, self._mo_coeff)

    @frozen.setter
    def frozen(self, orbitals: Any) -> None:
        self._frozen = orbitals

    def set_frozen(self: Kind, method: str = "auto", window: tuple[float, float] = (-1000.0, 1000.0)) -> Kind:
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
        """The number of correlated occupied orbitals, or a pair. It is None until the mean field has run."""
        return None if self.mo_occ is None else self._packed([int((x > 0).sum()) for x in self._correlated()])

    @property
    def nmo(self) -> Any:
        """The number of all correlated orbitals, or a pair. It is None until the mean field has run."""
        return None if self.mo_occ is None else self._packed(list(map(len, self._correlated())))

    def get_frozen_mask(self) -> Any:
        """Return True for each column of `mo_coeff` that is correlated, as in PySCF. This runs the SCF if need be."""
        if self._scf.mo_coeff is None:
            self._solve_mean_field()
        return self._packed(correlated_masks(self.frozen, meanfield.occupations(self._scf)))

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return copying.reduced(self)

    def __copy__(self) -> Any:
        return self.copy()

    @property
    def _is_open(self) -> bool:
        return meanfield.is_open(self._scf)

    @property
    def _journal(self) -> Journal:
        return Journal(self._options())

    def _solve_mean_field(self) -> list[str]:
        """Run the mean field if it never was, and return remarks on the choice of its state."""
        return ensure_solved(self._scf, self._options(), self._journal)

    def _packed(self, by_channel: Any) -> Any:
        return tuple(by_channel) if self._is_open else by_channel[0]

    def _correlated(self) -> list[np.ndarray]:
        """Return the occupations of each channel's correlated orbitals."""
        masks = np.atleast_2d(self.get_frozen_mask())
        return [x[mask] for x, mask in zip(meanfield.occupations(self._scf), masks, strict=True)]

    def _check_own_orbitals(self, mf: Any) -> None:
        """Refuse the user's orbitals unless they fit the molecule of a mean field that has yet to run."""
        if self._mo_coeff is None or meanfield.orthonormality_error(mf, self._mo_coeff) < meanfield.ORTHONORMAL:
            return
        raise InputError(
            "the given mo_coeff is not orthonormal for this molecule. Orbitals cannot be carried to another "
            "geometry, and `frozen` and `Orbitals` count in them. Pass new ones as mo_coeff, or mo_coeff=None "
            "for the mean field's."
        )
