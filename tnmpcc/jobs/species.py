"""One molecule of a job, with all that has been decided for it before any work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from pyscf import gto

from ..chemistry import basis, meanfield, projection, scratch
from ..chemistry.description import basis_in_words, formula, hamiltonian
from ..chemistry.library import plain_name
from ..chemistry.orbitals.frozen import CHEMICAL_CORE, core_sizes, frozen_count, frozen_orbitals
from ..errors import InputError
from ..stages.options import Options, check_values
from ..stages.sizing.estimate import Counts
from ..tiles import Tiled
from ..tiles.estimate import Estimate
from ..tiles.settings import Settings
from . import mp2
from .limit import Limit
from .request import Request

LARGER_CONV_TOL = 1e-8
"""An SCF in a larger basis stops here. MP2's energy is then far closer to its own than the extrapolation is."""
DIGITS = 9
"""Positions in bohr and energies in Eh are rounded to so many decimals before two species are compared."""


@dataclass(frozen=True, eq=False)
class Species:
    """A molecule with its mean field, its tiles and its way to the limit."""

    name: str
    mf: Any
    is_users: bool
    """Whether the mean field is the user's, which is solved in place. One of ours is only a pattern for copies."""
    settings: Settings
    options: Options
    limit: Limit | None

    @classmethod
    def of(cls, given: Any, request: Request, site: Any = None, name: str | None = None) -> Species:
        """Return the species of a molecule or a mean field, and refuse one that does not suit the request."""
        with naming(name) if name else nullcontext():
            mf = _mean_field(given, request)
        name = name or formula(mf.mol)
        of_tiles = {"frozen": CHEMICAL_CORE, "stdout": given.stdout, **request.of_tiles}
        has_no_site = isinstance(site, list | tuple) and not site
        if has_no_site or site is None:
            of_tiles["bonds"] = 0
        with naming(name):
            if request.auxiliary_basis:
                of_tiles["auxbasis"] = request.auxiliary_basis(mf.mol)
            tiled = Tiled(mf, site=None if has_no_site else site, **of_tiles)
            basis.check_cores(mf.mol)
            _check_anion(mf.mol, request)
            limit = _limit(mf.mol, of_tiles["frozen"]) if request.limit else None
        settings = tiled._settings()._replace(wanted=[]) if has_no_site else tiled._settings()
        options = replace(tiled._options(), client=tiled.client)
        return cls(name, mf, mf is given, settings, options, limit)

    @property
    def mol(self) -> Any:
        return self.mf.mol

    @property
    def site(self) -> list[int]:
        """The atoms whose tiles are solved."""
        return sorted(atom for number in self.settings.wanted for atom in self.settings.groups[number])

    @property
    def frozen_count(self) -> int:
        return frozen_count(frozen_orbitals(self.options.frozen, self.mf))

    @property
    def identity(self) -> list:
        """Plain data that tells this species' mean field from any other, also in another process."""
        mol = self.mol
        atoms = [[label, (np.round(position, DIGITS) + 0.0).tolist()] for label, position in mol._atom]
        found = [atoms, mol._basis, mol._ecp, mol._pseudo, str(mol.nucmod), mol.cart, mol.charge, mol.spin]
        found += [meanfield.reference_name(self.mf), hamiltonian(self.mf), self.options.stability]
        if not self.is_users:
            return [*found, self.mf.init_guess]
        if self.mf.mo_coeff is None:
            return [*found, id(self.mf)]
        return [*found, round(self.mf.e_tot, DIGITS), round(meanfield.core_fingerprint(self.mf), DIGITS)]

    @cached_property
    def larger(self) -> list[Any]:
        """The mean fields in the two bases of the limit. If one of those is the given basis, it has `mf` itself."""
        if self.limit is None:
            return []
        return [self.mf if self._serves_as(x) else self._in_basis(x) for x in self.limit.bases]

    @property
    def further(self) -> list[Any]:
        """The mean fields that the limit needs beside `mf`."""
        return [mf for mf in self.larger if mf is not self.mf]

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate(Counts.of(self.mf, self.options), self.settings)

    def refuse_early(self) -> None:
        """Refuse a species that cannot fit in memory or on disk, in any of its bases."""
        scratch.directory()
        if not self.mol.nelectron:
            return
        with naming(self.name):
            if self.settings.wanted:
                self.estimate.refuse_early(self.options.client)
            else:
                mp2.refuse_early(self.mf, mp2.options_for(self.options, self.options.auxbasis))
            for mf in self.further:
                mp2.refuse_early(mf, mp2.options_for(self.options))

    def _serves_as(self, names: dict[str, str]) -> bool:
        """Return whether the given basis is this one, with the usual auxiliary functions."""
        own = [plain_name(basis.basis_name(self.mol, atom) or "") for atom in range(self.mol.natm)]
        wanted = [plain_name(names[self.mol.atom_symbol(atom)]) for atom in range(self.mol.natm)]
        return own == wanted and self.options.auxbasis is None

    def _in_basis(self, names: dict[str, str]) -> Any:
        return projection.in_basis(self.mf, names).set(conv_tol=LARGER_CONV_TOL)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the name of a species before the message of an error."""
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}",)
        raise


def _mean_field(given: Any, request: Request) -> Any:
    """Return the user's mean field, or a new one for the user's molecule."""
    if not isinstance(given, gto.MoleBase):
        if not hasattr(given, "mo_coeff"):
            raise InputError(
                f"a species is a PySCF molecule or mean field, not {given!r:.80}. tnmpcc.read_molecule reads a file."
            )
        meanfield.check_kind(given)
        for name in request.of_mean_field:
            raise InputError(f"{name} is for a molecule. A mean field is taken as it is, so give it that yourself.")
        return given
    if hasattr(given, "lattice_vectors"):
        raise InputError("a periodic cell is no molecule")
    if not (given.nbas and basis.real_atoms(given)):
        raise InputError("the molecule has no atoms with a basis, or has not been built")
    max_memory = request.of_tiles.get("max_memory", given.max_memory)
    check_values({"max_memory": max_memory})
    return request.mean_field(given.copy().set(verbose=0, max_memory=max_memory))


def _check_anion(mol: Any, request: Request) -> None:
    if mol.charge < 0 and not (request.allow_no_diffuse or basis.has_diffuse_functions(mol)):
        raise InputError(
            f"an anion needs diffuse functions, and {basis_in_words(mol)} has none, which can cost many kcal/mol. Take "
            "aug-cc-pVDZ or def2-SVPD. If you mean this basis, pass allow_no_diffuse=True (--allow-no-diffuse)."
        )


def _limit(mol: Any, frozen: Any) -> Limit:
    if frozen is not CHEMICAL_CORE and not (isinstance(frozen, Integral) and frozen >= core_sizes(mol).sum()):
        raise InputError(
            "the bases of the limit are made for the valence electrons, so it needs a frozen core. Leave frozen out, "
            "or give a number of orbitals that covers the core."
        )
    return Limit.of(mol)
