"""What a run has found. The record grows with each step of the run, so that a callback sees what is known so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algebra import Sizes
from ..factorizations import Factorization
from ..factorizations.covariance import rotated
from ..factorizations.storage import with_beta_blocks
from ..methods.amplitudes import Amplitudes
from ..reports import ProfileReport
from ..stages.setup import Setup
from ..stages.system import System
from .held import HeldSizes
from .local import LocalEnergy
from .macro import MacroSolver
from .records.history import History
from .solution import Solution

ATTRIBUTES = (
    *("e_hf", "e_corr", "e_mp2", "fragment_gains", "converged", "reason", "cycles", "t1", "history", "sizes"),
    *("fragment_sizes", "timings", "predicted_memory", "fits", "fitted_factors"),
)
"""`MPCC` shows these parts of a result as its own attributes, and describes them."""


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run. With its defaults, it stands for no run at all."""

    e_hf: float | None = None
    e_corr: float | None = None
    converged: bool = False
    reason: str | None = None
    cycles: int = 0
    t1: Any = None
    history: History = field(default_factory=History)
    sizes: dict[str, int] = field(default_factory=dict)
    fragment_sizes: list[Any] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    predicted_memory: float = 0.0
    fits: dict[str, dict[str, float]] = field(default_factory=dict)
    fitted_factors: dict[str, Factorization] = field(default_factory=dict)

    local: LocalEnergy | None = None
    largest_double: float = 0.0
    remarks: tuple[str, ...] = ()
    """These sentences say why the factors were chosen, and which options would serve better."""
    held_sizes: HeldSizes | None = None
    profile: ProfileReport = field(default_factory=lambda: ProfileReport({}))
    solution: Solution | None = None
    """There is none after a divergence, and if there was nothing to correlate."""
    zero_doubles: Any = None
    """If there was nothing to correlate, this is `t2`."""

    @property
    def e_mp2(self) -> float | None:
        return self.local.mp2 if self.local else None

    @property
    def fragment_gains(self) -> list[float]:
        return self.local.gains if self.local else []

    @property
    def e_corr_os(self) -> float | None:
        if self.local:
            return self.local.opposite_spins
        return self.solution.opposite_spin_energy if self.solution else self.e_corr

    @classmethod
    def of_setup(cls, setup: Setup) -> Result:
        """Return what is known once the orbitals are. That is all, if there is nothing to correlate."""
        result = cls(
            e_hf=setup.reference.energy,
            sizes=Sizes(setup.sizes).by_symbol(),
            fragment_sizes=setup.orbitals.partition.fragment_sizes,
            remarks=(setup.choice.reason,) if setup.choice.reason else (),
            held_sizes=HeldSizes.of(setup),
        )
        if not setup.is_empty:
            return result
        method = setup.method
        shape = Sizes(setup.whole_sizes).shape
        mp2 = setup.mp2 or {"energy": 0.0, "opposite_spins": 0.0}
        return replace(
            result,
            e_corr=mp2["energy"],
            converged=True,
            t1=method.packed(np.zeros(shape(channel.pairs)) for channel in method.channels),
            zero_doubles=method.packed(np.zeros(shape(block.tensor.spaces)) for block in method.doubles.values()),
            local=LocalEnergy(mp2["energy"], [], mp2["opposite_spins"]) if setup.options.energy == "local" else None,
        )

    def with_system(self, system: System) -> Result:
        """Return the result with what is known once the plans and the factors are."""
        fits = {name: dict(fit.summary) for name, fit in system.fits.items() if fit.summary}
        for name in fits.keys() & system.energy_errors:
            fits[name]["energy_error"] = system.energy_errors[name]
        fitted = {name: fit.reusable for names, fit in system.fits.items() if fit.reusable for name in names.split("+")}
        return replace(
            self,
            timings=dict(system.runner.timings),
            predicted_memory=system.plans.peak_bytes / 1e6,
            fits=fits,
            fitted_factors=with_beta_blocks(fitted) if system.setup.reference.is_open else fitted,
        )

    def with_iterations(self, solver: MacroSolver) -> Result:
        """Return the result with the macro-iterations so far."""
        t1 = _singles_as_in_pyscf(solver.amplitudes, solver.system.setup)
        return replace(self, history=solver.history, cycles=solver.cycles, t1=t1)

    def with_outcome(self, solver: MacroSolver) -> Result:
        """Return the result of a solver that has stopped."""
        system = solver.system
        result = self.with_system(system).with_iterations(solver)
        fits = dict(result.fits)
        if correction := system.correction:
            figures: dict[str, float] = {"passes": correction.passes}
            if system.energy_errors:
                left = correction.energy_error(solver.amplitudes.only(system.method.singles))
                figures["energy_error"] = left / len(correction.blocks)
            fits |= {name: fits.get(name, {}) | figures for name in correction.blocks}
        model = system.plans.model.with_baths(None).with_points(len(system.quadrature))
        return replace(
            result,
            e_corr=solver.e_corr,
            converged=solver.converged,
            reason=solver.reason,
            sizes=Sizes(model.sizes).by_symbol(),
            fits=fits,
            local=solver.local,
            largest_double=solver.largest_double,
            profile=ProfileReport(system.runner.profiles),
            solution=Solution(solver.environment, result.fitted_factors) if solver.environment else None,
        )


def _singles_as_in_pyscf(amplitudes: Amplitudes, setup: Setup) -> Any:
    """Return t1 in the correlated columns of `mo_coeff`."""
    method = setup.method
    back = {space: rotation.T for space, rotation in setup.rotations.items()}
    blocks = zip(method.singles_arrays(amplitudes, setup.sizes), method.channels, strict=True)
    return method.packed(rotated(block, channel.pairs, back) for block, channel in blocks)
