"""The one way in which we run an SCF: to convergence, and on the solution that suits coupled cluster best.

The lowest Hartree-Fock solution is not always that one. A saddle point with the wrong orbitals occupied must be left,
as in CuO. But a solution that is lower only because it breaks a symmetry, as in C2 or N2+, has a higher coupled-cluster
energy. `StateSearch._prefers_lower` tells the two apart.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, scf
from scipy.linalg import polar

from ..errors import ConvergenceError
from . import meanfield
from .exchange import faster_attributes
from .projection import Determinant
from .stability import is_worth_checking, lower_orbitals, without_symmetry

STABILITY = "auto", "check", "follow", "skip"
FAILURE = "did not converge, with DIIS or with Newton's method."
"""These words tell of an SCF of ours that has failed. Each interface adds the remedies that it has."""
CONV_TOL = 1e-11
"""This takes the place of PySCF's default, with which the correlation energy can be 1e-6 Eh off."""
MAX_CYCLE = 100
"""The tighter tolerance may take this many cycles."""
STALLED_GRADIENT = 1e-5
"""An SCF that cannot reach `CONV_TOL` counts as converged below this orbital gradient, as it would in PySCF."""
MOST_DESCENTS = 8
"""The search follows at most so many instabilities, one after the other."""
SAME_ENERGY = 1e-6
"""Solutions that are closer than this, in Eh, are the same one or its image under a symmetry."""
BROKEN_BOND = 0.1
"""If parting the spins gains more than this, in Eh, a bond is broken, and the higher solution cannot describe that."""
SMALL_BASIS = 100
"""With at most this many basis functions, CCSD(T) itself may overrule the choice between two solutions."""
CLEAR_LEAD = 5e-4
"""It must be lower by this much, in Eh. Two solutions often tie, and rounding must not choose between them."""
SPIN_GROWTH = 0.05
"""A larger rise in <S²> means that a solution breaks the spin symmetry."""
MP2_SHARE = 0.75
"""MP2 overrates the solution with the smaller gap, so only this part of it stands in for coupled cluster."""
SAME_CONFIGURATION = 0.5
"""An electron has moved to another orbital if two occupied spaces have a smaller overlap than this."""
SMALL_STEP = 0.6
"""If an atom moves further than this, in bohr, the orbitals of two geometries cannot be compared."""


class State:
    """One solution of the Hartree-Fock equations, as a mean field holds it at this moment."""

    def __init__(self, mf: Any):
        self._results = {name: getattr(mf, name) for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ", "converged")}
        self.energy = float(mf.e_tot)
        self.converged = bool(mf.converged)
        self.positions = mf.mol.atom_coords()
        self.system = system_of(mf.mol)
        self.density = np.asarray(mf.make_rdm1())
        self.spin_square = float(mf.spin_square()[0]) if meanfield.is_open(mf) else 0.0
        self._orbitals = meanfield.by_channel(mf, mf.mo_coeff)
        self._occupations = meanfield.occupations(mf)

    def put_into(self, mf: Any) -> Any:
        return mf.set(**self._results)

    @cached_property
    def _occupied(self) -> list[np.ndarray]:
        """Each channel's occupied orbitals in Löwdin's basis, whose functions move with their atoms."""
        return [polar(x)[0][:, filled > 0] for x, filled in zip(self._orbitals, self._occupations, strict=True)]

    def has_configuration_of(self, other: State) -> bool:
        """Return whether every occupied orbital overlaps well with the other state's occupied ones."""
        overlaps = (ours.T @ theirs for ours, theirs in zip(self._occupied, other._occupied, strict=True))
        return all(np.linalg.svd(x, compute_uv=False).min() > SAME_CONFIGURATION for x in overlaps if x.size)

    def is_same_as(self, other: State) -> bool:
        return abs(self.energy - other.energy) < SAME_ENERGY


class CoupledCluster(NamedTuple):
    """The outcome of CCSD(T) on one solution."""

    energy: float
    is_doubtful: bool
    """Whether its amplitudes speak against a single reference."""


def system_of(mol: Any) -> tuple:
    """Return all that stays the same in a molecule when only its atoms move."""
    return mol.elements, mol.ao_loc.tolist(), mol.nelec


@dataclass
class StateSearch:
    """Solves one mean field, in place."""

    mf: Any
    stability: str
    mp2_energy: Callable[[Any], float]
    """This gives the correlation energy of a solved mean field. It is needed only to choose between two solutions."""
    coupled_cluster: Callable[[Any], CoupledCluster | None]
    """This runs CCSD(T) on a solved mean field for the same purpose, and gives None if that fails."""
    warn: Callable[[str], None]
    remarks: list[str] = field(default_factory=list)
    """These sentences tell the user how the state was chosen."""
    _solved: dict[State, CoupledCluster | None] = field(default_factory=dict)

    def run(self, last: State | None = None) -> None:
        """Solve the mean field. Go on from the `last` geometry's state, and warn if the SCF ends on another."""
        if last and last.system != system_of(self.mf.mol):
            last = None
        first = self._converge(last.density if last else None)
        is_continued = bool(last and first.converged)
        if last and not first.converged:
            first = self._converge()
        if not first.converged:
            return

        chosen = self._choose(first, also_afresh=is_continued)
        chosen.put_into(self.mf)
        if self.mf.chkfile:
            mf = self.mf
            scf.chkfile.dump_scf(mf.mol, mf.chkfile, mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
        if last and (not chosen.is_same_as(first) or _has_jumped(last, chosen)):
            self.warn(
                f"the {self._name} solution at this geometry is another state than at the last one, so the curve may "
                f"have a step or a kink here. <S²> was {last.spin_square:.3f} and is {chosen.spin_square:.3f}. "
                'With stability="skip" (--stability skip), each SCF only goes on from the last.'
            )

    def follow(self, smaller: Determinant) -> None:
        """Solve the mean field from its solution in a smaller basis, and stay on that state."""
        _, orbitals, occupations = smaller.projected(self.mf.mol)
        start = State(self.mf.set(mo_coeff=orbitals, mo_occ=occupations))
        state = self._converge(self.mf.make_rdm1())
        if not state.has_configuration_of(start):
            # DIIS fills the lowest orbitals, whichever they are. Newton's method keeps those that it is given.
            state = self._by_newton(without_symmetry(self.mf).set(mo_occ=occupations), orbitals)
        if not state.has_configuration_of(start):
            raise ConvergenceError(
                f"in a larger basis, the {self._name} solution falls into another state. Start from that basis instead."
            )
        state.put_into(self.mf)

    @property
    def _name(self) -> str:
        return meanfield.reference_name(self.mf)

    def _converge(self, density: np.ndarray | None = None) -> State:
        """Run DIIS from a density or from the mean field's own guess, and then Newton's method if that fails."""
        mf = self.mf.set(mo_coeff=None, mo_occ=None)
        with lib.temporary_env(mf, **self._settings, **faster_attributes(mf)):
            mf.kernel(dm0=density)
        return State(mf) if mf.converged else self._by_newton(mf, mf.mo_coeff)

    def _by_newton(self, mf: Any, orbitals: Any) -> State:
        solver = mf.copy().set(**faster_attributes(mf)).newton().set(**self._settings)
        solver.kernel(orbitals, mf.mo_occ)
        if "conv_tol" in self._settings and not solver.converged:
            solver.converged = np.linalg.norm(solver.get_grad(solver.mo_coeff, solver.mo_occ)) < STALLED_GRADIENT
        state = State(solver)
        state.put_into(mf)
        return state

    @cached_property
    def _settings(self) -> dict[str, Any]:
        """Our values for the settings of the SCF that the user has left at PySCF's defaults."""
        ours = {"conv_tol": CONV_TOL, "max_cycle": MAX_CYCLE}
        settings: dict[str, Any] = {x: y for x, y in ours.items() if getattr(self.mf, x) == getattr(scf.hf.SCF, x)}
        if str(self.mf.init_guess).lower().startswith("chk") and not self.mf.chkfile:
            settings["init_guess"] = "minao"  # a scanner's copy of the mean field has no file
        return settings

    def _choose(self, first: State, *, also_afresh: bool) -> State:
        if not self._is_looked_into():
            return first
        if self.stability == "check":
            if lower_orbitals(self._free_copy()) is not None:
                self.warn(
                    f"the {self._name} solution at {first.energy:.6f} Eh is unstable: a lower one exists. "
                    'Pass stability="follow" (--stability follow) to go on to it.'
                )
            return first

        found = [first, *self._descents()]
        if also_afresh:
            # A scan must end where a single run at this geometry would.
            fresh = self._converge()
            if fresh.converged and not any(map(fresh.is_same_as, found)):
                found += [fresh, *self._descents()]
        best = first
        for other in found[1:]:
            if not other.is_same_as(best):
                lower, higher = sorted([best, other], key=lambda state: state.energy)
                best = lower if self._prefers_lower(lower, higher) else higher
        self._remark_on(best, found)
        return best

    def _free_copy(self) -> Any:
        """Return a copy of the mean field in which to look for a lower solution."""
        free = without_symmetry(self.mf)
        return free.set(**faster_attributes(free))

    def _is_looked_into(self) -> bool:
        """Return whether to look for a lower solution.

        A state that the user has fixed by irreps or occupations is left alone.
        """
        mf = self.mf
        is_fixed = getattr(mf, "irrep_nelec", None) or "get_occ" in vars(mf)
        if is_fixed or self.stability == "skip" or mf.mol.nelectron == 1:
            return False
        return self.stability != "auto" or is_worth_checking(mf)

    def _descents(self) -> Iterator[State]:
        """Yield the solutions on the way down from the mean field's.

        Newton's method finds them: DIIS might climb back.
        """
        free = self._free_copy()
        for _ in range(MOST_DESCENTS):
            orbitals = lower_orbitals(free)
            if orbitals is None:
                return
            state = self._by_newton(free, orbitals)
            if not state.converged:
                break
            yield state
        self.warn(
            f"the {self._name} solution is unstable, but no stable one was reached from it. Try another first guess "
            "(--scf-guess), or more cycles."
        )

    def _prefers_lower(self, lower: State, higher: State) -> bool:
        """Return whether the solution with the lower SCF energy is also the better start for coupled cluster."""
        if self.stability == "follow":
            return True
        if self.mf.mol.spin == 0 and lower.spin_square - higher.spin_square > 1e-4:
            return True  # UHF is asked of a singlet only so that its spins may part
        if self._rules_prefer_lower(lower, higher):
            return not self._is_proven_better(higher, lower)
        return self._is_proven_better(lower, higher)

    def _rules_prefer_lower(self, lower: State, higher: State) -> bool:
        """Return whether the lower solution seems the better by its spin and by MP2."""
        if lower.spin_square - higher.spin_square > SPIN_GROWTH:
            if higher.energy - lower.energy > BROKEN_BOND:
                return True
            if lower.has_configuration_of(higher):
                return False
        return self._estimate(lower) < self._estimate(higher)

    def _is_proven_better(self, rival: State, favourite: State) -> bool:
        """Return whether CCSD(T) is clearly lower on the rival, which is tried only for a small molecule.

        Coupled cluster is not variational. With large amplitudes it can fall far below the exact energy, so such a
        result proves nothing.
        """
        if self.mf.mol.nao > SMALL_BASIS:
            return False
        of_rival = self._coupled_cluster(rival)
        if of_rival is None or of_rival.is_doubtful:
            return False
        of_favourite = self._coupled_cluster(favourite)
        return of_favourite is None or of_rival.energy < of_favourite.energy - CLEAR_LEAD

    def _coupled_cluster(self, state: State) -> CoupledCluster | None:
        if state not in self._solved:
            self._solved[state] = self.coupled_cluster(state.put_into(self.mf))
        return self._solved[state]

    def _estimate(self, state: State) -> float:
        return state.energy + MP2_SHARE * self.mp2_energy(state.put_into(self.mf))

    def _remark_on(self, best: State, found: list[State]) -> None:
        lowest = min(found, key=lambda state: state.energy)
        if best.energy < found[0].energy - SAME_ENERGY:
            self.remarks.append(
                f"the first {self._name} solution, at {found[0].energy:.6f} Eh, was left for a lower one"
            )
        if not best.is_same_as(lowest):
            self.remarks.append(
                f"a lower {self._name} solution, at {lowest.energy:.6f} Eh, was passed over as a worse start for "
                'coupled cluster. stability="follow" (--stability follow) takes it.'
            )


def _has_jumped(last: State, new: State) -> bool:
    is_near = abs(new.positions - last.positions).max() < SMALL_STEP
    return bool(is_near and not new.has_configuration_of(last))
