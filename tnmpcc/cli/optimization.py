"""A geometry optimization with geomeTRIC, in which every finished step is on disk before the next one begins."""

from __future__ import annotations

import argparse
import configparser
import importlib.util
import itertools
import os
import time
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from .. import files
from ..chemistry.basis import real_atoms
from ..chemistry.copying import independent_copy
from ..chemistry.molecule import moved_to
from ..derivatives.saddles import downhill
from ..derivatives.vibrations import ROOM_TEMPERATURE, imaginary_count, vibrations
from ..errors import InputError
from ..solvers import MPCC
from .printing import tell

CONVERGENCE = {"loose": "GAU_LOOSE", "normal": "GAU", "tight": "GAU_TIGHT"}
"""geomeTRIC's names for its sets of criteria."""
KICK = 0.4
"""The optimization goes on so many bohr away from a saddle point."""
SAME_ENERGY = 1e-6
"""A geometry counts as lower than a saddle point only if it has gained more than this, in Eh."""
_NO_LOG = {
    "loggers": {"keys": "root"},
    "handlers": {"keys": ""},
    "formatters": {"keys": ""},
    "logger_root": {"handlers": ""},
}


class Steps:
    """The record of an optimization. Making it checks that the optimization can run and be written down."""

    def __init__(
        self, mol: Any, geometry: str, output: str | None, trajectory: str | None, *, seeks_minimum: bool = True
    ):
        if not importlib.util.find_spec("geometric"):
            raise InputError("optimizing a geometry needs geomeTRIC: install tnmpcc with its [geomopt] extra")
        if mol.natm < 2:
            raise InputError("a single atom has no geometry to optimize")
        for atom in sorted(set(range(mol.natm)) - set(real_atoms(mol))):
            raise InputError(
                f"atom {atom} is a ghost ({mol.atom_symbol(atom)}), whose position no energy of a molecule decides. "
                "Optimize the real atoms alone."
            )
        self._name = Path(geometry).stem
        self._named = output, trajectory
        self._choose_files()
        for path in self.output, self.trajectory:
            files.check_writable(path)
        self.count = 0
        self._seeks_minimum = seeks_minimum
        self.best: dict[str, Any] = {"e_tot": inf}
        """The file `output` holds this step."""
        self._started = time.perf_counter()

    def _choose_files(self) -> None:
        """Give each file that the user has not named the first free name of NAME-opt.xyz, NAME-opt-2.xyz and so on."""
        for suffix in itertools.chain([""], (f"-{number}" for number in itertools.count(2))):
            self.output = self._named[0] or f"{self._name}-opt{suffix}.xyz"
            self.trajectory = self._named[1] or f"{self._name}-steps{suffix}.xyz"
            own = {self.output, self.trajectory}.difference(self._named)
            if not (files.are_the_same(self.output, self.trajectory) or any(map(os.path.lexists, own))):
                return

    def add(self, mol: Any, energy: float, gradient: Any) -> None:
        if not self.count:
            self._choose_files()  # another run may have taken the names during the first step
        self.count += 1
        self._last_frame = _xyz(mol, f"energy={energy:.10f}")
        self.last = {"e_tot": energy, "gradient": gradient.tolist()}
        files.append_text(self.trajectory, self._last_frame)
        self._last_mol = mol.copy()
        if energy < self.best["e_tot"] or not self._seeks_minimum:
            self.keep_last()
        force = abs(gradient).max()
        seconds = time.perf_counter() - self._started
        tell(f"step {self.count:3}  E = {energy:.9f} Eh  largest force {force:.1e} Eh/bohr  {seconds:.0f} s")

    def keep_last(self) -> None:
        files.write_text(self.output, self._last_frame)
        self.best = self.last
        self.best_mol = self._last_mol


def _xyz(mol: Any, remark: str) -> str:
    """Return one frame, with all that a run from this file needs in its comment line."""
    comment = f"charge={mol.charge} multiplicity={abs(mol.spin) + 1} unit=angstrom {remark}"
    positions = enumerate(mol.atom_coords(unit="Angstrom"))
    lines = (f"{mol.atom_symbol(atom):<3}" + "".join(f" {x:15.9f}" for x in position) for atom, position in positions)
    return "\n".join([str(mol.natm), comment, *lines, ""])


def optimize(cc: MPCC, steps: Steps, arguments: argparse.Namespace) -> tuple[dict[str, Any], MPCC]:
    """Optimize, and return the result as plain data with the calculation at the last geometry."""
    scanner = cc.nuc_grad_method().set(verbose=0).as_scanner()
    search = _to_a_transition_state if arguments.transition else _to_a_minimum
    try:
        is_converged = search(scanner, steps, arguments.max_steps, arguments.convergence)
        result = {"converged": is_converged, "steps": steps.count, **steps.best}
        if is_converged and (arguments.frequencies or arguments.transition):
            result |= _with_frequencies(scanner, steps, arguments)
    except BaseException:
        if "gradient" in steps.best:
            tell(f"the best of {steps.count} steps is in {steps.output}. Optimize that file in order to go on.")
        raise
    return result | {"output": steps.output, "trajectory": steps.trajectory}, scanner.base


def _with_frequencies(scanner: Any, steps: Steps, arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the vibrations at the final geometry. If they show another kind of point, it has not converged."""
    tell(f"the frequencies take {6 * steps.best_mol.natm} more gradients")
    found = vibrations(scanner, steps.best_mol, steps.best["e_tot"], arguments.temperature or ROOM_TEMPERATURE)
    count = imaginary_count(found["frequencies"])
    if count == int(arguments.transition):
        return found
    kind = "transition state" if arguments.transition else "minimum"
    reason = f"this geometry is no {kind}: it has {count} imaginary frequencies. Start from another one."
    tell(reason)
    return found | {"converged": False, "reason": reason}


def _search(scanner: Any, steps: Steps, most_steps: int, convergence: str, **settings: Any) -> tuple[bool, Any]:
    """Run geomeTRIC once, and return whether it has converged, and its last molecule."""
    from pyscf.geomopt import geometric_solver

    def record(step: dict[str, Any]) -> None:
        steps.add(step["mol"], step["energy"], step["gradients"])

    log = configparser.ConfigParser()
    log.read_dict(_NO_LOG)
    settings |= {"convergence_set": CONVERGENCE[convergence], "logIni": log, "callback": record}
    return geometric_solver.kernel(scanner, maxsteps=most_steps - steps.count, **settings)


def _to_a_transition_state(scanner: Any, steps: Steps, most_steps: int, convergence: str) -> bool:
    """Climb along the softest mode of Hartree-Fock's Hessian, which is cheap, and return whether that converged."""
    mf = independent_copy(scanner.base._scf)
    size = 3 * mf.mol.natm
    hessian = mf.Hessian().kernel().transpose(0, 2, 1, 3).reshape(size, size)
    settings = {"transition": True, "hess_data": hessian.tolist(), "frequency": False}
    return _search(scanner, steps, most_steps, convergence, **settings)[0]


def _to_a_minimum(scanner: Any, steps: Steps, most_steps: int, convergence: str) -> bool:
    """Optimize, start again beside each saddle point that a symmetry has held, and return whether it converged."""
    saddle_energy = inf
    while steps.count < most_steps:
        is_converged, mol = _search(scanner, steps, most_steps, convergence)
        if not is_converged:
            return False
        if steps.last["e_tot"] > saddle_energy - SAME_ENERGY:
            return True
        steps.keep_last()
        direction = _way_down(scanner, mol, np.array(steps.last["gradient"]))
        if direction is None:
            return True
        tell("this geometry is a saddle point. The optimization goes on with less symmetry.")
        saddle_energy = steps.last["e_tot"]
        scanner.mol = moved_to(mol, mol.atom_coords() + KICK * direction)
    return False


def _way_down(scanner: Any, mol: Any, gradient: np.ndarray) -> np.ndarray | None:
    """Return a way down from a saddle point, or None.

    Atoms are equivalent only if they are of one element and in one fragment.
    """
    groups = [fragment.atoms or () for fragment in scanner.base.fragment]
    kinds = [(mol.atom_symbol(atom), *(atom in group for group in groups)) for atom in range(mol.natm)]
    return downhill(mol.atom_coords(), kinds, gradient, lambda positions: scanner(moved_to(mol, positions))[1])
