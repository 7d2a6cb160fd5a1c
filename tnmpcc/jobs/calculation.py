"""The calculation of one species: its tiles in the given basis, and MP2 in those of the limit."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..chemistry import meanfield
from ..chemistry.copying import independent_copy
from ..chemistry.description import basis_in_words, cores, formula, hamiltonian
from ..chemistry.diagnostics import checked_spin_square
from ..chemistry.projection import Determinant
from ..chemistry.states import FAILURE
from ..errors import ConvergenceError
from ..executor.dask.cluster import Cluster
from ..solvers.records.checkpoint import read_checkpoint
from ..solvers.scf import ensure_solved
from ..stages.budget import MB
from ..stages.journal import Journal
from ..stages.options import OF_SOLVERS
from ..tiles.calculation import TiledCalculation, progress_line
from ..tiles.finished import StoredTiles
from . import mp2
from .results import Energy, Parts
from .species import Species
from .stored import Found, StoredBasis, digest

SCF_RESULTS = "mo_coeff", "mo_occ", "mo_energy", "e_tot"
DENSITY_DIGITS = 4
"""Two solutions share their stored tiles if the fingerprints of their densities agree to so many decimals."""


class SpeciesJournal(Journal):
    """A journal that names its species in all that it says, and keeps its warnings for the result."""

    def __init__(self, species: Species, place: dict[str, int], callback: Callable[[dict], Any] | None):
        super().__init__(species.options)
        self.warnings: list[str] = []
        self._state: dict[str, Any] = {"species": species.name, **place}
        self._callback = callback

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            super().warn(f"{self._state['species']}: {message}")

    def status(self, text: str) -> None:
        super().status(step_line(self._state | {"step": text}))

    def step(self, text: str) -> None:
        """Tell that a step begins or has ended."""
        self.status(text)
        if self._callback:
            self._callback(self._state | {"step": text})


def step_line(state: dict) -> str:
    """Return words on where a job is."""
    return "{species} ({number} of {total}): {step}".format(**state)


class _InBasis:
    """A species in one basis. Whatever the checkpoint has of it is not computed again."""

    def __init__(self, species: Species, pattern: Any, chkfile: Any, journal: SpeciesJournal):
        self._species = species
        self._pattern = pattern
        self._journal = journal
        self.basis = basis_in_words(pattern.mol)
        self.key = digest(species.identity, pattern.mol._basis)
        self._checkpoint = read_checkpoint(chkfile, StoredBasis, journal.warn, f"_{self.key}")
        self._stored = self._checkpoint.stored or StoredBasis()
        for message in self._stored.warnings:
            journal.warn(message)
        self._is_users = species.is_users and pattern is species.mf
        self.determinant = Determinant.of(pattern) if self._is_users else None
        """The solved orbitals are here, if they are at hand."""
        if self._stored.scf:
            self.determinant = Determinant(pattern.mol, self._stored.scf["mo_coeff"], self._stored.scf["mo_occ"])

    @property
    def remarks(self) -> list[str]:
        """The sentences on how the state of the mean field was chosen."""
        return self._stored.remarks

    def energies(self, settings: str, compute: Callable[[Any], Found], smaller: Determinant | None = None) -> Found:
        """Return what a function computes from the solved mean field, which may start from a smaller basis."""
        if settings not in self._stored.energies:
            mf = self._solved(smaller)
            self._stored.energies[settings] = compute(mf)
            self._save()
        return self._stored.energies[settings]

    def drop_orbitals(self) -> None:
        """Take orbitals that are no longer needed out of the file, since they would slow down each later update."""
        if self._stored.scf:
            self._stored.scf = {}
            self._save()

    def _solved(self, smaller: Determinant | None) -> Any:
        if self._is_users:
            return self._pattern
        mf = independent_copy(self._pattern)
        if scf := self._stored.scf:
            mf.set(**scf).set(e_tot=scf["e_tot"].item(), converged=True)
        else:
            self._journal.step(f"Hartree-Fock in {self.basis}")
            self._stored.remarks = _solve(mf, self._species, self._journal, smaller)
            self._stored.scf = {name: np.array(getattr(mf, name), ndmin=1) for name in SCF_RESULTS}
            self._save()
        self.determinant = Determinant.of(mf)
        return mf

    def _save(self) -> None:
        self._stored.warnings = list(self._journal.warnings)
        self._checkpoint.save(self._stored)


def _solve(mf: Any, species: Species, journal: Journal, smaller: Determinant | None = None) -> list[str]:
    """Run a mean field if it never was, and return remarks on the choice of its state."""
    is_new = mf.mo_coeff is None
    try:
        return ensure_solved(mf, species.options, journal, smaller=smaller)
    except ConvergenceError:
        has_failed = is_new and mf.mo_coeff is not None and not mf.converged
        if not has_failed:
            raise
    raise ConvergenceError(
        f"the Hartree-Fock calculation in {basis_in_words(mf.mol)} {FAILURE} Check the geometry, its unit, the charge "
        "and the spin; then try another first guess or a level shift."
    )


class SpeciesCalculation:
    """One species, from its molecule to its `Energy`."""

    def __init__(self, species: Species, chkfile: Any, journal: SpeciesJournal):
        self.species = species
        self.chkfile = chkfile
        self.journal = journal
        options = species.options
        self.cluster = None if options.client is None else Cluster(options.client, options.max_memory * MB)
        self._remarks: list[str] = []

    def run(self) -> Energy:
        started = time.perf_counter()
        species = self.species
        if species.mol.nelectron:
            found, larger = self._in_all_bases()
        else:
            found = Found(Parts(species.mol.energy_nuc(), 0.0, 0.0, 0.0))
            larger = [found] * len(species.larger)
        columns = {"given": found.parts}
        if species.limit:
            triple, quadruple = (Parts(x.parts.hf, x.parts.mp2) for x in larger)
            limit = found.parts._replace(
                hf=species.limit.of_hartree_fock(triple.hf, quadruple.hf),
                mp2=species.limit.of_mp2(triple.mp2, quadruple.mp2),
            )
            columns |= {"triple": triple, "quadruple": quadruple, "limit": limit}
        about = _description(species) | {"spin_square": found.spin_square, "diagnostics": found.diagnostics}
        seconds = time.perf_counter() - started
        mol = species.mol.copy()  # The user may move their molecule in place.
        errors = list(found.tile_errors)
        return Energy(species.name, mol, about, columns, errors, self.journal.warnings, self._remarks, seconds)

    def _in_all_bases(self) -> tuple[Found, list[Found]]:
        """Return the energies in the given basis, and those in the two of the limit."""
        species = self.species
        options = species.options
        if species.is_users:
            self._remarks += _solve(species.mf, species, self.journal)
        given = _InBasis(species, species.mf, self.chkfile, self.journal)
        cut = digest(given.key, options.frozen, self._auxiliary_basis(), species.settings.thresholds)
        solvers = [getattr(options, name) for name in OF_SOLVERS]
        settings = digest(cut, species.settings.wanted, species.settings.triples, solvers)
        found = given.energies(settings, lambda mf: self._with_tiles(mf, cut))
        self._remarks += given.remarks

        further = {mf: _InBasis(species, mf, self.chkfile, self.journal) for mf in species.further}
        by_mean_field = {species.mf: found}
        smaller = given.determinant
        for mf, in_basis in further.items():
            by_mean_field[mf] = in_basis.energies(digest(options.frozen), self._with_mp2, smaller)
            smaller = in_basis.determinant or smaller
        for in_basis in further.values():
            in_basis.drop_orbitals()
        return found, [by_mean_field[mf] for mf in species.larger]

    def _auxiliary_basis(self) -> Any:
        """Return the functions of an auxiliary basis that the user has chosen, since a file's name would not tell."""
        return self.species.options.auxbasis and self.species.estimate.counts.auxmol._basis

    def _with_mp2(self, mf: Any, auxbasis: Any = None) -> Found:
        self.journal.step(f"MP2 in {basis_in_words(mf.mol)}")
        options = mp2.options_for(self.species.options, auxbasis)
        e_mp2 = mp2.correlation_energy(mf, options, self.journal, self.cluster)
        return Found(Parts(float(mf.e_tot), e_mp2, 0.0, 0.0))

    def _with_tiles(self, mf: Any, cut: str) -> Found:
        """Return the energies of the tiles. Those are stored by the digest of their `cut`, whatever the site is."""
        species = self.species
        journal = self.journal
        spin_square = checked_spin_square(mf, journal.warn)
        if not species.settings.wanted:
            return self._with_mp2(mf, species.options.auxbasis)._replace(spin_square=spin_square)
        journal.step(f"MP2 and the tiles in {basis_in_words(mf.mol)}")
        # Two solutions of equal energy, such as a radical's with its π orbitals turned, do not share their tiles.
        density = round(meanfield.fingerprint(np.asarray(mf.make_rdm1())), DENSITY_DIGITS)
        checkpoint = read_checkpoint(self.chkfile, StoredTiles, journal.warn, f"_{digest(cut, density)}")
        calculation = TiledCalculation(mf, species.settings, replace(species.options, client=None), checkpoint, journal)
        result = calculation.run(self.cluster, lambda state: journal.step(progress_line(state)))
        if result.e_hf is None or result.e_mp2 is None or result.e_corr is None or not result.converged:
            raise ConvergenceError(f"the tiles did not all converge: {result.reason}")
        calculation.tell(result)
        parts = Parts(result.e_hf, result.e_mp2, result.e_corr - result.e_mp2, result.e_t)
        return Found(parts, [tile.error for tile in result.tile_results], result.diagnostics, spin_square)


def _description(species: Species) -> dict[str, Any]:
    """Return plain data on what a result is of."""
    mol = species.mol
    is_whole = len(species.settings.wanted) == len(species.settings.groups)
    return {
        "formula": formula(mol),
        "charge": int(mol.charge),
        "spin": int(mol.spin),
        "reference": meanfield.reference_name(species.mf),
        **hamiltonian(species.mf),
        "basis": basis_in_words(mol),
        "limit": [basis_in_words(mf.mol) for mf in species.larger] or None,
        "ecp": cores(mol),
        "frozen": species.frozen_count,
        "site": None if is_whole else species.site,
        **species.settings.thresholds._asdict(),
    }
