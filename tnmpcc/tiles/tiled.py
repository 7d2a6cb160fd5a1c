"""The tiled calculation as users see it."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..chemistry import copying, meanfield
from ..chemistry.orbitals.chosen import ChosenOrbitals
from ..chemistry.orbitals.matching import same_signature
from ..errors import ConvergenceError, InputError
from ..executor.dask.cluster import Cluster
from ..files import reserved
from ..reports import CostReport
from ..solvers.records.journal import Journal
from ..stages.options import Options, check_names
from ..stages.plans.memory import MB
from ..stages.setup import Setup, ensure_solved
from .calculation import Calculation, tile_name
from .checkpoint import Checkpoint, open_tiles
from .estimate import Estimate
from .settings import AS_IN_MPCC, OPTIONS, Settings, triples_threshold
from .tile import TileResult


class _Inputs(NamedTuple):
    """What a run was given, so that it can be repeated for (T)."""

    settings: Settings
    options: Options
    mean_field: list[np.ndarray]


def _snapshot(mf: Any) -> list[np.ndarray]:
    """Copies of the numbers that tell one solved mean field from another."""
    numbers = mf.mol.atom_coords(), mf.mo_coeff, mf.mo_occ, mf.e_tot, meanfield.core_fingerprint(mf)
    return [np.array(x) for x in numbers]


class Tiled(ChosenOrbitals, copying.Picklable):
    """CCSD(T)'s energy of a large molecule: MP2's, plus a gain for each tile from MPCC in that tile's own domain.

    Options go to the constructor, to `set` or to `run`, or are assigned as attributes.

    Args:
        mf: An RHF, UHF or ROHF object of PySCF. It is run if it never was, and is otherwise left unchanged.
        tiles: Lists of atoms, numbered from zero, that cover the molecule. By default each heavy atom is a tile with
            its hydrogens. A hydrogen that is bonded to no heavy atom, or to several, is a tile of its own.

    Other Parameters:
        accuracy (str): "loose", "normal" (default) or "tight". It sets the next two, unless they are given.
        natural (float): The natural orbitals of a tile's pairs above this occupation are its fragment.
        domain (float): Those above this are its domain. With zero for both, the energy is DF-CCSD(T)'s.
        triples (bool): Compute each tile's share of (T) while its amplitudes are at hand. Default: True.
        triples_natural (float): Take (T) in the natural orbitals above this, and extrapolate it to the whole domain.
            Default: `natural`.
        frozen (int | list): As for `MPCC`, and so are `auxbasis`, `allow_unconverged_scf`, `stability`, `backend`,
            `verbose` and `stdout`.
        conv_tol (float): As for `MPCC`, but for each tile, and so are `conv_tol_normt`, `max_cycle` and `level_shift`.
        max_memory (float): For the whole process, in MB. Default: that of `mf`.
        chkfile (str | PathLike): A file that keeps each finished tile, and that a later run goes on from.
        client (distributed.Client): Run the tiles on this Dask cluster. MP2 stays in this process.
        callback (Callable): Called after each tile with a dict of "mycc", "tile", "done", "total" and "seconds_left".
        progress (bool): Whether a terminal gets a status line. By default it does, if the log leaves room.

    Attributes:
        e_hf (float): The mean field's energy, in Eh.
        e_corr (float): The correlation energy without (T), in Eh. None before a run, and if a tile has diverged.
        e_tot (float): Their sum.
        e_mp2 (float): The part of `e_corr` that is MP2's.
        tile_results (list): A `TileResult` for each tile, with its share of the energy, its sizes and its time.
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
    accuracy = "normal"
    natural: float | None = None
    domain: float | None = None
    triples = True
    triples_natural: float | None = None
    chkfile: Any = None
    client: Any = None
    callback: Callable[[dict], Any] | None = None

    _keys = frozenset([*OPTIONS, "mol", "e_hf", "e_corr", "e_mp2", "converged", "reason", "tile_results", "timings"])

    def __init__(self, mf: Any, tiles: Sequence[Sequence[int]] | None = None, **options: Any):
        meanfield.check_kind(mf)
        self._scf, self._mo_coeff, self._frozen = mf, None, None
        self.__dict__.update({name: getattr(Options, name) for name in AS_IN_MPCC})
        self.mol, self.verbose, self.stdout, self.max_memory = mf.mol, mf.verbose, mf.stdout, mf.max_memory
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
        started = time.perf_counter()
        settings = self._settings()
        with reserved(self.chkfile):
            if self.chkfile:
                open_tiles(self.chkfile)  # refuses a damaged file before the SCF
            cluster = self._cluster()
            if self._scf.mo_coeff is None:
                self._estimate(settings).densities()  # refuses a job that cannot fit, also before the SCF
            self._solve_mean_field()  # the frozen core depends on the orbitals
            calculation = self._set_up(settings, self._options())
            self.reset()._calculate(calculation, cluster, started)
        return self.e_corr

    def reset(self, mol: Any = None) -> Tiled:
        """Drop the results, and return this object.

        Args:
            mol: Another molecule. The mean field is moved to it too, and runs again with the next `run`.
        """
        if mol is not None:
            meanfield.move(self._scf, mol)
            self.mol = mol
        self.e_hf: float | None = None
        self.e_corr: float | None = None
        self.e_mp2: float | None = None
        self.reason: str | None = None
        self.converged, self.tile_results, self.timings = False, list[TileResult](), dict[str, float]()
        self._last: _Inputs | None = None
        return self

    @property
    def e_tot(self) -> float | None:
        """The total energy without (T), in Eh."""
        return None if self.e_hf is None or self.e_corr is None else self.e_hf + self.e_corr

    def ccsd_t(self, *, natural: float | None = None) -> float:
        """The perturbative triples correction (T), in Eh. Add it to `e_tot`.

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
        return sum(result.e_t or 0.0 for result in self.tile_results)

    def cost_report(self) -> CostReport:
        """What MP2's pass and all tiles would cost within `max_memory`, from estimated sizes. It needs no SCF."""
        return self._estimate().report()

    def _settings(self, **changes: Any) -> Settings:
        if type(self) is Tiled:  # a subclass may have attributes of its own
            check_names((x for x in vars(self) if not (x.startswith("_") or x in self._keys)), OPTIONS, "Tiled")
        return Settings.checked(self._scf.mol, {name: getattr(self, name) for name in OPTIONS} | changes)

    def _options(self) -> Options:
        """Return the options of MPCC on the whole molecule without fragments, in this process."""
        options = Options()
        vars(options).update({name: getattr(self, name) for name in ("frozen", "mo_coeff", *AS_IN_MPCC)})
        options.fragment, options.energy = [], "local"
        return options

    def _solve_mean_field(self) -> list[str]:
        options = self._options()
        return ensure_solved(self._scf, options, Journal(options).warn)

    def _estimate(self, settings: Settings | None = None) -> Estimate:
        return Estimate(self._scf, settings or self._settings(), self._options())

    def _cluster(self) -> Cluster | None:
        return None if self.client is None else Cluster(self.client, self.max_memory * MB)

    def _repeat(self, last: _Inputs, triples: float) -> None:
        if self._scf.mo_coeff is None or not all(map(same_signature, last.mean_field, _snapshot(self._scf))):
            raise InputError(
                "this (T) needs the last run once more, but the mean field or its molecule has changed since then. "
                "Call run() again, with triples=True."
            )
        started = time.perf_counter()
        options = Options.copy_of(last.options)
        vars(options).update({name: getattr(self, name) for name in ("max_memory", "verbose", "stdout", "progress")})
        with reserved(self.chkfile):
            self._calculate(self._set_up(last.settings._replace(triples=triples), options), self._cluster(), started)

    def _set_up(self, settings: Settings, options: Options) -> Calculation:
        journal = Journal(options)
        setup = Setup.of(self._scf, options, journal.warn)
        return Calculation(setup, settings, Checkpoint(self.chkfile, setup, settings), journal)

    def _calculate(self, calculation: Calculation, cluster: Cluster | None, started: float) -> None:
        calculation.run(cluster, lambda state: self.callback and self.callback({"mycc": self, **state}))
        setup = calculation.setup
        self.e_hf = setup.orbitals.fock_and_energy[1]
        self.e_mp2 = calculation.e_mp2
        self._last = _Inputs(calculation.settings, setup.options, _snapshot(self._scf))
        self.timings = setup.runner.timings | {"total": time.perf_counter() - started}
        self._take([result for _, result in sorted(calculation.results.items())], calculation.journal)

    def _take(self, results: list[TileResult], journal: Journal) -> None:
        shares = [x for x in (self.e_mp2, *(result.gain for result in results)) if x is not None]
        self.tile_results, self.e_corr = results, sum(shares) if len(shares) > len(results) else None
        self.reason = "; ".join(f"{tile_name(self.mol, x)}: {x.reason}" for x in results if x.reason) or None
        self.converged = self.reason is None
        for result in (x for x in results if x.doubt):
            journal.warn(f"{tile_name(self.mol, result)}: {result.doubt}")
        if self.converged and self._last:
            journal.subject(self.mol, tiles=len(results), **self._last.settings.thresholds._asdict())
            journal.log.note("E(tiles) = %.12f  E_corr = %.12f", self.e_tot, self.e_corr)
            if self._last.settings.triples is not None and self.e_tot is not None:
                e_t = sum(result.e_t or 0.0 for result in results)
                journal.log.note("E(tiles) with (T) = %.12f  (T) = %.12f", self.e_tot + e_t, e_t)
        else:
            journal.warn(f"the tiles did not all converge: {self.reason}")
