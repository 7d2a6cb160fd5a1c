"""The calculations on one molecule."""

import sys
import warnings
from functools import cache, cached_property

import numpy as np
from harness.molecules import mean_field
from harness.peers import pyscf_energy

import tnmpcc
from tnmpcc import networks
from tnmpcc.executor import Executor
from tnmpcc.factorizations import Factorization
from tnmpcc.optimizer import optimize
from tnmpcc.solvers import Downfolding, HighLevelSolver, LowLevelSolver, MacroSolver

from .scope import METHANE, PAPER_OO, PAPER_VV, STARTS, TOLERANCES, Ranks
from .store import Store

FRAGMENTS = {"all": tnmpcc.AVAS(), "methane": tnmpcc.AVAS(atoms=list(METHANE)), "none": []}
MAX_MEMORY = 8000
INNER_TOLERANCE = 1e-7


warnings.filterwarnings("ignore", "the fit of J_.. is poor")  # the study lowers the ranks on purpose


def complete(directory, molecule, work):
    """Run whatever is not stored yet."""
    store, runs = Store(directory, molecule), Runs(molecule, work)

    def ensure(name, measure, *arguments):
        if name not in store:
            print(f"{molecule.name}: {name}", file=sys.stderr, flush=True)
        store.ensure(name, measure, *arguments)

    ensure("mean field", runs.describe)
    ensure("DF", runs.exact)
    for start in STARTS:
        wanted = [Ranks(start, vv) for vv in (PAPER_VV, *work.traced, *work.scan)]
        for ranks in wanted + [Ranks(start, rank, rank) for rank in work.scan]:
            ensure(ranks.name, runs.factored, ranks)
        for ranks in (Ranks(start, vv) for vv in work.ladder):
            ensure(ranks.name, runs.factored, ranks)
            if abs(store.error(ranks)) > max(TOLERANCES):
                break
    for peer in ["DF-MP2", "DF-CCSD"] if work.ccsd else ["DF-MP2"]:
        ensure(peer, runs.peer, peer)


class FittedOnce(Factorization):
    def __init__(self, start, rank):
        self._current, self.summary = tnmpcc.CP(f"{rank}X", init=start, sweeps=5 if start == "grid" else None), {}

    def form(self, block):
        return self._current.form(block)

    def fit(self, integrals):
        fit = self._current.fit(integrals)
        self._current, self.summary = fit.reusable, self.summary or fit.summary
        return fit


class Runs:
    def __init__(self, molecule, work):
        self._molecule, self._work = molecule, work
        self._factorization = cache(lambda block, start, rank: FittedOnce(start, rank))

    @cached_property
    def _mf(self):
        return mean_field(self._molecule.geometry, self._molecule.basis, MAX_MEMORY, self._molecule.atoms)

    @cached_property
    def _reference(self):
        """The DF run's record, its amplitudes, and its Ω."""
        system = self._build("df")
        record, solver = _solve(system, traced=bool(self._work.traced))
        sizes = system.plans["energy"].sizes.by_symbol()
        return record | {"sizes": sizes}, (solver.t1, solver.t2_fragment), self._omega(system, solver.t1)

    def describe(self):
        mol = self._mf.mol
        return {"e_hf": float(self._mf.e_tot), "heavy_atoms": int((mol.atom_charges() > 1).sum()), "orbitals": mol.nao}

    def peer(self, name):
        return {"e_corr": pyscf_energy(self._mf, name)}

    def exact(self):
        return self._reference[0]

    def factored(self, ranks):
        _, amplitudes, exact_omega = self._reference
        blocks = {"oo": PAPER_OO, "ov": ranks.ov, "vv": ranks.vv}
        factors = {block: self._factorization(block, ranks.start, rank) for block, rank in blocks.items()}
        system = self._build(factors)
        traced = ranks in [Ranks(ranks.start, vv) for vv in self._work.traced]
        record, _ = _solve(system, () if traced or self._work.from_scratch else amplitudes, traced=traced)
        record["fits"] = {
            block: {"rank": x.summary["rank"], "sweeps": x.summary["sweeps"], "error": _short(x.summary["error"])}
            for block, x in factors.items()
        }
        if self._work.scan:
            difference = self._omega(system, amplitudes[0]) - exact_omega
            record["omega_error"] = _short(np.linalg.norm(difference) / np.linalg.norm(exact_omega))
        return record

    def _build(self, factors):
        system = tnmpcc.MPCC(self._mf, FRAGMENTS[self._molecule.fragment], factors=factors).build()
        system.baths = []  # the paper's iterations have none
        return system

    def _omega(self, system, t1):
        """The paper's Ω is our Fb_vo."""
        if self._work.scan:
            model = system.plans.model
            plan = optimize(model.forms.applied([networks.Fb_vo]), sizes=model.sizes, repeats=1)
            return Executor(plan).run({**system.arrays, networks.t1: t1})[0]


def _solve(system, amplitudes=(), *, traced):
    solver = MacroSolver(system, track_energy=traced).solve(*amplitudes)
    assert solver.converged, solver.reason
    record = {"e_corr": solver.e_corr}
    if not amplitudes:
        record["macro"] = [[_short(x.step_norm), x.energy] for x in solver.history.macro]
        record["low-level evaluations"] = len(solver.history.low_level)
    return record | (_second_macro_iteration(system) if traced else {}), solver


def _second_macro_iteration(system):
    """The step norms and energies of both inner solvers. In a calculation they would stop much earlier."""
    low_level, high_level = [], []
    environment = LowLevelSolver(system).solve(tolerance=INNER_TOLERANCE)
    singles, doubles = HighLevelSolver(system).solve(Downfolding(system).evaluate(environment), INNER_TOLERANCE)
    t1 = environment.t1.copy()
    t1[system.fragment_block] += singles
    environment = LowLevelSolver(system).solve(
        t1, doubles, INNER_TOLERANCE, lambda _, norm, energy: low_level.append([_short(norm), energy()])
    )
    HighLevelSolver(system).solve(
        Downfolding(system).evaluate(environment),
        INNER_TOLERANCE,
        lambda _, norm, change: high_level.append([_short(norm), low_level[-1][1] + change()]),
    )
    return {"low-level": low_level, "high-level": high_level}


def _short(value):
    return float(f"{value:.4g}")
