"""The tiled calculation as users see it."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..chemistry import basis, meanfield, scratch
from ..chemistry.orbitals.matching import same_signature
from ..errors import ConvergenceError, InputError
from ..executor.dask.cluster import Cluster
from ..reports import CostReport
from ..solvers.face import Face, with_defaults
from ..solvers.records.checkpoint import open_checkpoint
from ..solvers.scf import ensure_solved
from ..stages.budget import MB
from ..stages.journal import Journal
from ..stages.options import Options, check_names
from ..stages.sizing.estimate import Counts
from . import errors
from .calculation import TiledCalculation, TiledResult
from .estimate import Estimate
from .finished import StoredTiles
from .settings import AS_IN_MPCC, OPTIONS, Settings, thresholds_of, triples_threshold

ATTRIBUTES = "e_hf", "e_corr", "e_mp2", "error", "converged", "reason", "tile_results", "timings"
"""`Tiled` shows these parts of a result as its own attributes."""


class _Inputs(NamedTuple):
    """The inputs of a run, which are kept so that it can be repeated for (T)."""

    settings: Settings
    options: Options
    mean_field: list[np.ndarray]


def _snapshot(mf: Any) -> list[np.ndarray]:
    """Return copies of the numbers that tell one solved mean field from another."""
    numbers = mf.mol.atom_coords(), mf.mo_coeff, mf.mo_occ, mf.e_tot, meanfield.core_fingerprint(mf)
    return [np.array(x) for x in numbers]


@with_defaults(AS_IN_MPCC)
class Tiled(Face):
    """CCSD(T)'s energy of a large molecule: MP2's, plus a gain for each tile from MPCC in that tile's own domain.

    Options go to the constructor, to `set` or to `run`, or are assigned as attributes.

    Args:
        mf: An RHF, UHF or ROHF object of PySCF. It is run if it never was, and is otherwise left unchanged.
        tiles: Lists of atoms, numbered from zero, that cover the molecule. By default each heavy atom is a tile with
            its hydrogens. A hydrogen that is bonded to no heavy atom, or to several, is a tile of its own.

    Other Parameters:
        site (list): Solve only the tiles of these atoms, and leave the others at MP2's energy. Default: all tiles.
        bonds (int): The site also takes in the tiles of all atoms within so many bonds of its own. Default: 0.
        accuracy (str): "loose", "normal" (default) or "tight". It sets the next two, unless they are given.
        natural (float): The natural orbitals of a tile's pairs above this occupation are its fragment.
        domain (float): Those above this are its domain. With zero for both, the energy is DF-CCSD(T)'s.
        triples (bool): Compute each tile's share of (T) while its amplitudes are at hand. Default: True.
        triples_natural (float): Take (T) in the natural orbitals above this, and extrapolate it to the whole domain.
            Default: `natural`.
        frozen (int | list): As for `MPCC`, and so are `auxbasis`, `allow_unconverged_scf`, `stability`, `backend`,
            `device`, `verbose` and `stdout`.
        conv_tol (float): As for `MPCC`, but for each tile, and so are `conv_tol_normt`, `max_cycle` and `level_shift`.
            By default the two tolerances follow `natural`, since a tile need not be solved better than it is cut.
        max_memory (float): For the whole process, in MB. Default: that of `mf`.
        chkfile (str | PathLike): A file that keeps each finished tile, and that a later run goes on from.
        client (distributed.Client): Run MP2 and the tiles on this Dask cluster.
        callback (Callable): Called after each tile with a dict of "mycc", "tile", "done", "total" and "seconds_left".
        progress (bool): Whether a terminal gets a status line. By default it does, if the log leaves room.

    Attributes:
        e_hf (float): The mean field's energy, in Eh.
        e_corr (float): The correlation energy without (T), in Eh. None before a run, and if a tile has diverged.
        e_tot (float): Their sum.
        e_mp2 (float): The part of `e_corr` that is MP2's.
        error (float): An estimate of how far the total is from DF-CCSD(T)'s, or from DF-CCSD's without (T), in Eh. It
            does not count the tiles outside a site, nor the error of the basis.
        tile_results (list): A `TileResult` for each tile that is solved, with its share of the energy and of the error.
        converged (bool): Whether all tiles have. A run that does not converge also warns.
        reason (str): Which tiles have not converged and why, or None.
        timings (dict): The seconds of "mp2", which includes the densities, of the "tiles", and in "total".

    Raises:
        InputError: An unknown option, a bad value or an unsuitable mean field; before any expensive work.
        MemoryLimitError: From `run`, if the calculation cannot fit in `max_memory`.

    Examples:
        >>> import pyscf, tnmpcc
        >>> mol = pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
        >>> cc = tnmpcc.Tiled(mol.RHF().density_fit()).set_frozen().run()
        >>> cc.converged, round(cc.e_corr + cc.ccsd_t(), 4)
        (True, -0.1355)
    """

    tiles: Any = None
    site: Any = None
    bonds = 0
    accuracy = "normal"
    conv_tol: float | None = None
    conv_tol_normt: float | None = None
    natural: float | None = None
    domain: float | None = None
    triples = True
    triples_natural: float | None = None
    chkfile: Any = None
    client: Any = None
    callback: Callable[[dict], Any] | None = None

    _keys = frozenset([*OPTIONS, *ATTRIBUTES, "mol"])

    def __init__(self, mf: Any, tiles: Sequence[Sequence[int]] | None = None, **options: Any):
        super().__init__(mf)
        self.reset().set(tiles=tiles, **options)

    def set(self, **options: Any) -> Tiled:
        """Set options, and return this object. An unknown name or a bad value raises `InputError`."""
        check_names(options, OPTIONS, "Tiled")
        self._settings(**options)
        for name, value in options.items():
            setattr(self, name, value)
        return self

    __call__ = set

    def run(self, **options: Any) -> Tiled:
        """Set these options, call `kernel`, and return this object."""
        self.set(**options).kernel()
        return self

    def kernel(self) -> float | None:
        """Run the calculation, and return `e_corr`."""
        self._calculate(self._settings(), self._options())
        return self.e_corr

    def reset(self, mol: Any = None) -> Tiled:
        """Drop the results, and return this object.

        Args:
            mol: Another molecule. The mean field is moved to it too, and runs again with the next `run`.
        """
        if mol is not None:
            meanfield.move(self._scf, mol)
            self.mol = mol
        self._take(TiledResult())
        self._last: _Inputs | None = None
        return self

    @property
    def e_tot(self) -> float | None:
        """The total energy without (T), in Eh."""
        return None if self.e_hf is None or self.e_corr is None else self.e_hf + self.e_corr

    def ccsd_t(self, *, natural: float | None = None) -> float:
        """Return the perturbative triples correction (T), in Eh. Add it to `e_tot`.

        No amplitudes are kept. So if the last run was without this (T), it is repeated, with the options that it had.

        Args:
            natural: In place of `triples_natural`.

        Raises:
            InputError: There was no run, or it has not converged, or its mean field has changed since.
        """
        if self.converged and (last := self._last):
            wanted = triples_threshold(self.triples_natural if natural is None else natural, last.settings.thresholds)
            if wanted != last.settings.triples:
                self._repeat(last, wanted)
        if not self.converged:
            cause = f"the run has not converged ({self.reason})" if self.reason else "call run() first"
            raise ConvergenceError(f"(T) needs converged amplitudes: {cause}")
        return self._result.e_t

    def error_of_difference(self, *others: Tiled) -> float:
        """Return an estimate of the error in a sum or difference of this energy and those of other runs, in Eh.

        The runs must have the same settings and the same atoms on both sides, so that most of their errors cancel.
        """
        runs = self, *others
        if not all(isinstance(run, Tiled) and run.converged for run in runs):
            raise ConvergenceError("an estimate of the error needs a converged run of Tiled for each energy")
        return errors.of_difference(tile.error for run in runs for tile in run.tile_results)

    def cost_report(self) -> CostReport:
        """Return what MP2's pass and all tiles would cost within `max_memory`, from estimated sizes with no SCF."""
        return self._estimate(self._settings(), self._options()).report()

    def _settings(self, **changes: Any) -> Settings:
        """Return the settings of the tiles after some changes, and refuse any bad name or value."""
        if type(self) is Tiled:  # A subclass may have attributes of its own.
            check_names((x for x in vars(self) if not (x.startswith("_") or x in self._keys)), OPTIONS, "Tiled")
        return Settings.checked(self._scf.mol, {name: getattr(self, name) for name in OPTIONS} | changes)

    def _options(self) -> Options:
        """Return the options that MP2 and each tile's MPCC have, in this process."""
        shared = {name: getattr(self, name) for name in AS_IN_MPCC}
        thresholds = thresholds_of(self.accuracy, self.natural, self.domain)
        shared |= {name: value for name, value in thresholds.tolerances.items() if shared[name] is None}
        return Options(
            fragment=[],
            energy="local",
            domain=thresholds.domain,
            frozen=self._frozen,
            mo_coeff=self._mo_coeff,
            **shared,
        )

    def _estimate(self, settings: Settings, options: Options) -> Estimate:
        return Estimate(Counts.of(self._scf, options), settings)

    def _check_input(self, settings: Settings, options: Options) -> None:
        """Refuse all that can be seen to fail without an SCF."""
        scratch.directory()
        basis.check_cores(self._scf.mol)
        self._estimate(settings, options).refuse_early(self.client)

    def _repeat(self, last: _Inputs, triples: float) -> None:
        """Run the last calculation again for another (T), in the present memory and with the present log."""
        if self._scf.mo_coeff is None or not all(map(same_signature, last.mean_field, _snapshot(self._scf))):
            raise InputError(
                "this (T) needs the last run once more, but the mean field or its molecule has changed since then. "
                "Call run() again, with triples=True."
            )
        present = {name: getattr(self, name) for name in ("max_memory", "verbose", "stdout", "progress")}
        self._calculate(last.settings._replace(triples=triples), replace(last.options, **present), keeps_results=True)

    def _calculate(self, settings: Settings, options: Options, *, keeps_results: bool = False) -> None:
        """Run all tiles. Unless it `keeps_results`, the object has none from the moment that its input has passed."""
        started = time.perf_counter()
        journal = Journal(options)
        with open_checkpoint(self.chkfile, StoredTiles, journal.warn) as checkpoint:
            cluster = None if self.client is None else Cluster(self.client, options.max_memory * MB)
            if self._scf.mo_coeff is None or not checkpoint.stored:  # Stored tiles may leave nothing to compute.
                self._check_input(settings, options)
            ensure_solved(self._scf, options, journal)
            calculation = TiledCalculation(self._scf, settings, options, checkpoint, journal)
            if not keeps_results:
                self.reset()
            result = calculation.run(cluster, self._after_tile)
        self._take(replace(result, timings=result.timings | {"total": time.perf_counter() - started}))
        self._last = _Inputs(settings, options, _snapshot(self._scf))
        calculation.tell(result)

    def _after_tile(self, state: dict) -> None:
        if self.callback:
            self.callback({"mycc": self, **state})

    def _take(self, result: TiledResult) -> None:
        for name in ATTRIBUTES:
            setattr(self, name, getattr(result, name))
        self._result = result
