"""The calculation as PySCF users know it: an object with options, `run`, and results."""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyscf import lib

from ..chemistry import copying, meanfield
from ..chemistry.orbitals import molden
from ..chemistry.orbitals.fragments import as_list
from ..chemistry.orbitals.frozen import chemical_core
from ..chemistry.orbitals.selections import are_interchangeable, selections
from ..errors import InputError
from ..factorizations import Factorization
from ..factorizations.selection import select_factorizations
from ..reports import CheckReport, Comparison, CostReport, ProfileReport
from ..stages.checker import check_forms
from ..stages.construction import Construction
from ..stages.estimates import compare_jobs
from ..stages.options import NAMES, Options, check_names, check_values
from ..stages.preparation import Preparation
from ..stages.system import System
from .checkpoint import Checkpoint, open_checkpoint
from .factored import DoublesFactors
from .history import MACRO, History, Iteration
from .journal import Journal
from .macro import MacroSolver
from .scanner import Scanner
from .solution import Solution

_CHEMICAL_CORE = ...
"""In place of `frozen`: the core of whatever orbitals there are. An ellipsis stays itself when pickled."""


class Results:
    """What a run leaves on the object."""

    e_hf: float | None
    e_corr: float | None
    converged: bool
    reason: str | None
    cycles: int
    t1: np.ndarray | None
    history: History
    sizes: dict[str, int]
    fragment_sizes: list[tuple[int, int]]
    timings: dict[str, float]
    predicted_memory: float
    fits: dict[str, dict[str, float]]
    fitted_factors: dict[str, Factorization]

    def _forget_results(self) -> None:
        self.e_hf = self.e_corr = self.reason = self.t1 = None
        self.converged, self.cycles, self.history, self.fragment_sizes = False, 0, History(), []
        self.sizes, self.timings, self.fits, self.fitted_factors = {}, {}, {}, {}
        self.predicted_memory = 0.0
        self._solution: Solution | None = None
        self._t2: np.ndarray | None = None

    @property
    def e_tot(self) -> float | None:
        return None if self.e_hf is None or self.e_corr is None else self.e_hf + self.e_corr

    @property
    def t2(self) -> np.ndarray | None:
        """All doubles, t2[i,j,a,b]. They are built on first use and take 8 O²V² bytes."""
        if self._t2 is None and self._solution and self._solution.is_complete:
            self._t2 = self._solution.doubles()
        return self._t2

    def doubles_factors(self) -> DoublesFactors:
        """The doubles as the factor Y, in blocks of Q, and the correction that holds the fragment's."""
        if not (self._solution and self._solution.is_complete):
            raise InputError("there are no doubles to factor: run the calculation first")
        return DoublesFactors(*self._solution.state, self._solution.preparation.rotations)

    def profile(self) -> ProfileReport:
        """The time, flops and bytes that each step of the last run took."""
        return ProfileReport({}) if self._solution is None else self._solution.profile


class MPCC(Options, Results, lib.StreamObject):
    """CCSD in a fragment, coupled self-consistently to a perturbative environment.

    `mf` is a closed-shell RHF object of PySCF. The options are listed in docs/api.md; they can be
    given here, to `set` or to `run`, or be assigned as attributes.
    """

    _keys = frozenset([*NAMES, *Results.__annotations__, "mol"])

    def __init__(self, mf: Any, fragment: Any = None, **options: Any):
        meanfield.check_kind(mf)
        self._scf = mf
        self._mo_coeff = self._frozen = None
        self.mol, self.verbose, self.stdout, self.max_memory = mf.mol, mf.verbose, mf.stdout, mf.max_memory
        self._forget_results()
        self.set(fragment=fragment, **options)

    @property
    def mo_coeff(self) -> Any:
        """The orbitals that `frozen`, `Orbitals`, `t1` and `t2` refer to. By default, the mean field's."""
        return self._scf.mo_coeff if self._mo_coeff is None else self._mo_coeff

    @mo_coeff.setter
    def mo_coeff(self, orbitals: Any) -> None:
        self._mo_coeff = orbitals

    @property
    def frozen(self) -> Any:
        """A number of lowest orbitals, or a list of any. After `set_frozen()` it follows the molecule."""
        if self._frozen is _CHEMICAL_CORE:
            return chemical_core(self._scf.mol, self.mo_coeff, self._scf.mo_occ)
        return self._frozen

    @frozen.setter
    def frozen(self, orbitals: Any) -> None:
        self._frozen = orbitals

    def set(self, **options: Any) -> MPCC:
        check_names(options)
        check_values(options)
        for name, value in options.items():
            setattr(self, name, value)
        return self

    __call__ = set

    def set_frozen(self, method: str = "auto", window: tuple[float, float] = (-1000.0, 1000.0)) -> MPCC:
        """Freeze the chemical core ("auto"), or the orbitals with energies outside a window ("window")."""
        if method not in ("auto", "window"):
            raise InputError(f"set_frozen takes the method 'auto' or 'window', not {method!r}")
        is_core = method == "auto"
        self.frozen = (
            _CHEMICAL_CORE if is_core else meanfield.outside_window(self._scf, window, self.allow_unconverged_scf)
        )
        return self

    def reset(self, mol: Any = None) -> MPCC:
        """Drop the results, factors and intermediates. With `mol`, move the mean field to it as well."""
        if mol is not None:
            self._leave_geometry(mol)
            meanfield.move(self._scf, mol)
        self._forget_results()
        return self

    def _leave_geometry(self, mol: Any) -> None:
        """The user's orbitals are dropped only if the mean field's would have given the same calculation."""
        mf = self._scf
        meanfield.warn_of_overrides(mf, Journal(self).warn)
        if self._mo_coeff is not None and np.shape(self._mo_coeff) == np.shape(mf.mo_coeff):
            picked = [np.flatnonzero(mf.mo_occ), *selections(self.frozen, as_list(self.fragment), mf.mo_occ).values()]
            # The molecule may have moved in place already; the mean field's orbitals still know the old overlap.
            dual = np.linalg.pinv(mf.mo_coeff)
            if are_interchangeable(np.asarray(self._mo_coeff), mf.mo_coeff, dual.T @ dual, picked):
                self._mo_coeff = None
        self.mol = mol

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

    def as_scanner(self) -> Any:
        """A copy that, called with a molecule or a geometry, runs the SCF and MPCC and returns the total energy."""
        if isinstance(self, Scanner):
            return self
        return lib.set_class(Scanner(self), (Scanner, type(self)), type(self).__name__ + Scanner.__name_mixin__)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        """Options and results are kept. The client and the callback are not, and the log goes to standard output."""
        state = {name: value for name, value in vars(self).items() if name not in ("client", "callback")}
        return _unpickled, (copying.dumps((type(self), state)),)

    def __copy__(self) -> MPCC:
        return self.copy()

    def cost_report(self, *, workers: int | None = None) -> CostReport:
        """What each stage and equation would cost. No two-electron integral is computed for it.

        With `workers` or a `client`, it also gives the bytes moved and the memory of a worker.
        """
        preparation = self._prepare(Journal(self))
        job = preparation.job(preparation.expected_points())
        return preparation.plan(job if workers is None else job.on_workers(workers)).report()

    def compare_factors(self, choices: Mapping[str, Any]) -> Comparison:
        """The costs under several values of `factors`, by name, side by side and without a memory cap."""
        preparation = self._prepare(Journal(self))
        points = preparation.expected_points()
        return compare_jobs({name: preparation.job(points, select_factorizations(x)) for name, x in choices.items()})

    def check_factors(self) -> CheckReport:
        """Fit `factors`, and test them against their dense reconstruction in every equation. For small molecules."""
        preparation = self._prepare(journal := Journal(self))
        return check_forms(Construction(preparation, journal.status).system(keep_exact=True))

    def write_molden(self, path: str | os.PathLike) -> None:
        """Write the fragment orbitals, before or after a run."""
        preparation = self._prepare(Journal(self))
        sizes, fock = preparation.partition.fragment_sizes, preparation.fock_and_energy[0]
        molden.write_fragments(path, preparation.mf.mol, preparation.orbitals, sizes, fock, preparation.warn)

    def build(self) -> System:
        """Plan the calculation and compute its integrals, for use with the solvers on their own."""
        journal = Journal(self)
        with journal.progress():
            return Construction(self._prepare(journal), journal.status).system()

    def kernel(self) -> tuple[float | None, np.ndarray | None, None]:
        """Run the calculation. Returns `(e_corr, t1, None)`: the doubles are built only if `t2` is read."""
        started = time.perf_counter()
        journal = Journal(self)
        if self.chkfile:
            open_checkpoint(self.chkfile)  # refuses a damaged file before the SCF
        preparation = self._prepare(journal)
        checkpoint = Checkpoint(self.chkfile, preparation, journal.warn) if self.chkfile else None
        self._forget_results()
        journal.settings(preparation)
        self.sizes = {space.symbol: size for space, size in preparation.sizes.items()}
        self.fragment_sizes = preparation.partition.fragment_sizes
        self.e_hf = preparation.fock_and_energy[1]
        if preparation.is_empty:
            occ, vir = self.sizes["O"], self.sizes["V"]
            self.e_corr, self.converged = 0.0, True
            self.t1, self._t2 = np.zeros((occ, vir)), np.zeros((occ, occ, vir, vir))
        else:
            with journal.progress():
                self._solve(preparation, self._build(preparation, checkpoint, journal), checkpoint, journal)
        self.timings["total"] = time.perf_counter() - started
        journal.outcome(self)
        return self.e_corr, self.t1, None

    def _prepare(self, journal: Journal) -> Preparation:
        if type(self) is MPCC:  # a subclass may have attributes of its own
            check_names((name for name in vars(self) if not name.startswith("_")), also=self._keys)
        check_values({name: getattr(self, name) for name in NAMES})
        if self._scf.mo_coeff is None:
            self._check_own_orbitals(self._scf)
        return Preparation(self._scf, self, journal.warn)

    def _build(self, preparation: Preparation, checkpoint: Checkpoint | None, journal: Journal) -> System:
        if checkpoint:
            preparation.factorizations.update(checkpoint.reusable_factors)
        construction = Construction(preparation, journal.status)
        system = construction.system(checkpoint.save_fit if checkpoint else None)
        self.timings = construction.timings
        self.fits = {name: dict(fit.summary) for name, fit in construction.fits.items() if fit.summary}
        self.fitted_factors = {name: fit.reusable for name, fit in construction.fits.items() if fit.reusable}
        self.predicted_memory = system.plans.peak_bytes / 1e6
        journal.fits(self.fits)
        journal.log.info("the iterations will add %.0f MB to the process", self.predicted_memory)
        return system

    def _solve(self, preparation: Preparation, system: System, checkpoint: Checkpoint | None, journal: Journal) -> None:
        def collect() -> None:
            self.cycles, self.t1 = solver.cycles, preparation.rotations[0] @ solver.t1 @ preparation.rotations[1].T

        def observe(iteration: Iteration) -> None:
            self.history = solver.history
            journal.iteration(iteration)
            if iteration.level == MACRO:
                collect()
                if checkpoint:
                    checkpoint.save_amplitudes(solver.t1, solver.t2_fragment, solver.history)
                if self.callback:
                    self.callback({"mycc": self, "cycle": iteration.cycle, "iteration": iteration, "t1": self.t1})

        started = time.perf_counter()
        names = "conv_tol", "conv_tol_normt", "max_cycle", "level_shift", "track_energy"
        solver = MacroSolver(system, observer=observe, **{name: getattr(self, name) for name in names})
        try:
            if checkpoint and (stored := checkpoint.contents).history:
                journal.log.note(
                    "MPCC resumes from %s after macro-iteration %d", self.chkfile, stored.history[-1].cycle
                )
                solver.solve(stored.t1, stored.t2_fragment, stored.history)
            else:
                solver.solve()
        finally:
            system.release()
        collect()
        self.e_corr, self.converged, self.reason = solver.e_corr, solver.converged, solver.reason
        self.sizes = system.plans["energy"].sizes.by_symbol()
        self.timings["iterations"] = time.perf_counter() - started
        solver.observer = None  # it refers back to the solver, which would delay freeing the integrals
        self._solution = Solution(preparation, system, solver.environment, self.fitted_factors)


def _unpickled(packed: bytes) -> MPCC:
    kind, state = pickle.loads(packed)
    cc = object.__new__(kind)
    vars(cc).update(state)
    return cc
