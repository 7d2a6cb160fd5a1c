"""The calculation as PySCF users know it: an object with options, `run`, and results."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from pyscf import lib

from ..chemistry import meanfield
from ..executor import Executor
from ..factorizations import Factorization
from ..reports import CostReport
from .history import MACRO, History, Iteration
from .journal import Journal
from .lowlevel import Environment
from .macro import MacroSolver
from .options import NAMES, Options, check_names, check_values
from .preparation import Preparation
from .stages import to_occupied, to_virtual
from .system import System

_RESULTS = (
    "mol",
    "e_hf",
    "e_corr",
    "converged",
    "reason",
    "cycles",
    "t1",
    "history",
    "sizes",
    "fragment_sizes",
    "timings",
    "fits",
    "fitted_factors",
)


class MPCC(Options, lib.StreamObject):
    """CCSD in a fragment, coupled self-consistently to a perturbative environment.

    `mf` is a closed-shell RHF object of PySCF. The options are listed in docs/options.md; they can be
    given here, to `set` or to `run`, or be assigned as attributes.
    """

    _keys = frozenset(NAMES + _RESULTS)

    def __init__(self, mf: Any, fragment: Any = None, **options: Any):
        meanfield.check_kind(mf)
        self._scf = mf
        self._mo_coeff = None
        self.mol, self.verbose, self.stdout, self.max_memory = mf.mol, mf.verbose, mf.stdout, mf.max_memory
        self._forget_results()
        self.set(fragment=fragment, **options)

    def _forget_results(self) -> None:
        self.e_hf: float | None = None
        self.e_corr: float | None = None
        self.converged = False
        self.reason: str | None = None
        """Why the last run did not converge."""
        self.cycles = 0
        self.t1: np.ndarray | None = None
        self.history = History()
        self.sizes: dict[str, int] = {}
        self.fragment_sizes: list[tuple[int, int]] = []
        self.timings: dict[str, float] = {}
        self.fits: dict[str, dict[str, float]] = {}
        """For each block that was fitted: its rank, error, sweeps and seconds."""
        self.fitted_factors: dict[str, Factorization] = {}
        """A value for `factors` that repeats this run's factors without a fit."""
        self._solution: tuple[Preparation, System, Environment] | None = None
        self._t2: np.ndarray | None = None

    @property
    def mo_coeff(self) -> Any:
        """The orbitals that `frozen`, `Orbitals`, `t1` and `t2` refer to. By default, the mean field's."""
        return self._scf.mo_coeff if self._mo_coeff is None else self._mo_coeff

    @mo_coeff.setter
    def mo_coeff(self, orbitals: Any) -> None:
        self._mo_coeff = orbitals

    @property
    def e_tot(self) -> float | None:
        return None if self.e_hf is None or self.e_corr is None else self.e_hf + self.e_corr

    @property
    def t2(self) -> np.ndarray | None:
        """All doubles, t2[i,j,a,b]. They are built on first use and take 8 O²V² bytes."""
        if self._t2 is None and self._solution:
            preparation, system, environment = self._solution
            rotations = dict(zip((to_occupied, to_virtual), preparation.rotations, strict=True))
            (self._t2,) = Executor(system.plans.plan_doubles(), system.arrays).run(
                environment.arrays | rotations
            )
        return self._t2

    def set(self, **options: Any) -> MPCC:
        check_names(options)
        check_values(options)
        for name, value in options.items():
            setattr(self, name, value)
        return self

    __call__ = set

    def set_frozen(self, method: str = "auto", window: tuple[float, float] = (-1000.0, 1000.0)) -> MPCC:
        """Freeze the chemical core ("auto"), or the orbitals with energies outside a window ("window")."""
        self.frozen = meanfield.frozen_orbitals(self._scf, method, window, self.allow_unconverged_scf)
        return self

    def reset(self, mol: Any = None) -> MPCC:
        """Drop the results and all that was computed for them; with `mol`, move to that molecule."""
        if mol is not None:
            self.mol, self._mo_coeff = mol, None
            self._scf.reset(mol)
        self._forget_results()
        return self

    def cost_report(self) -> CostReport:
        """What each stage and equation would cost. No two-electron integral is computed for it."""
        preparation = self._prepare(Journal(self))
        return preparation.plan(preparation.job(preparation.expected_points())).report()

    def build(self) -> System:
        """Plan the calculation and compute its integrals, for use with the solvers on their own."""
        journal = Journal(self)
        with journal.progress():
            return self._prepare(journal).build(journal.status)

    def kernel(self) -> tuple[float | None, np.ndarray | None, None]:
        """Run the calculation. Returns `(e_corr, t1, None)`: the doubles are built only if `t2` is read."""
        started = time.perf_counter()
        journal = Journal(self)
        preparation = self._prepare(journal)
        self._forget_results()
        journal.settings(preparation)
        self.sizes = {space.symbol: size for space, size in preparation.sizes.items()}
        self.fragment_sizes = preparation.partition.fragment_sizes
        self.timings = preparation.timings
        self.e_hf = preparation.fock_and_energy[1]
        if preparation.is_empty:
            occ, vir = self.sizes["O"], self.sizes["V"]
            self.e_corr, self.converged, self.t1, self._t2 = (
                0.0,
                True,
                np.zeros((occ, vir)),
                np.zeros((occ, occ, vir, vir)),
            )
        else:
            with journal.progress():
                self._solve(preparation, preparation.build(journal.status), journal)
        self.timings["total"] = time.perf_counter() - started
        self._announce(journal)
        return self.e_corr, self.t1, None

    def _prepare(self, journal: Journal) -> Preparation:
        if type(self).__module__.startswith("tnmpcc."):  # a user's subclass may have attributes of its own
            check_names((name for name in vars(self) if not name.startswith("_")), also=_RESULTS)
        check_values({name: getattr(self, name) for name in NAMES})
        return Preparation(self._scf, self, journal.warn)

    def _solve(self, preparation: Preparation, system: System, journal: Journal) -> None:
        def observe(iteration: Iteration) -> None:
            self.history.append(iteration)
            journal.iteration(iteration)
            if iteration.level == MACRO:
                self.cycles, self.t1 = iteration.cycle, to_occ @ solver.t1 @ to_vir.T
                if self.callback:
                    self.callback(
                        {"mycc": self, "cycle": iteration.cycle, "iteration": iteration, "t1": self.t1}
                    )

        self.fits = {name: dict(fit.summary) for name, fit in preparation.fits.items() if fit.summary}
        self.fitted_factors = {name: fit.reusable for name, fit in preparation.fits.items() if fit.reusable}
        for name, summary in self.fits.items():
            journal.log.info(
                "fit of %s: %s", name, ", ".join(f"{key} {value:.4g}" for key, value in summary.items())
            )
        started = time.perf_counter()
        to_occ, to_vir = preparation.rotations
        names = "conv_tol", "conv_tol_normt", "max_cycle", "level_shift", "track_energy"
        solver = MacroSolver(system, observer=observe, **{name: getattr(self, name) for name in names})
        try:
            solver.solve()
        finally:
            system.release()
        self.e_corr, self.converged, self.reason = solver.e_corr, solver.converged, solver.reason
        self.t1 = to_occ @ solver.t1 @ to_vir.T
        self.sizes = system.plans["energy"].sizes.by_symbol()
        self._solution = (preparation, system, solver.environment) if solver.environment else None
        self.timings["iterations"] = time.perf_counter() - started

    def _announce(self, journal: Journal) -> None:
        journal.log.info(
            "seconds: %s", ", ".join(f"{name} {value:.2f}" for name, value in self.timings.items())
        )
        if self.converged:
            journal.log.info("MPCC converged in %d macro-iterations", self.cycles)
            journal.log.note("E(MPCC) = %.12f  E_corr = %.12f", self.e_tot, self.e_corr)
            return
        journal.warn(f"MPCC did not converge: {self.reason}")
        if self.e_corr is not None:
            journal.log.note("MPCC not converged. Last E = %.12f  E_corr = %.12f", self.e_tot, self.e_corr)
