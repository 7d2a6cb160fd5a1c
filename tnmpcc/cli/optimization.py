"""A geometry optimization with geomeTRIC, in which every finished step is on disk before the next one begins."""

from __future__ import annotations

import configparser
import importlib.util
import os
import time
from math import inf
from pathlib import Path
from typing import Any

from .. import files, room
from ..errors import InputError
from ..solvers import MPCC
from .printing import tell

CONVERGENCE = {"loose": "GAU_LOOSE", "normal": "GAU", "tight": "GAU_TIGHT"}
"""geomeTRIC's names for its sets of criteria."""
_NO_LOG = {
    "loggers": {"keys": "root"},
    "handlers": {"keys": ""},
    "formatters": {"keys": ""},
    "logger_root": {"handlers": ""},
}


class Steps:
    """The record of an optimization. Making it checks that the optimization can run and be written down."""

    def __init__(self, mol: Any, geometry: str, output: str | None, trajectory: str | None):
        if not importlib.util.find_spec("geometric"):
            raise InputError("optimizing a geometry needs geomeTRIC: install tnmpcc with its [geomopt] extra")
        if mol.natm < 2:
            raise InputError("a single atom has no geometry to optimize")
        name = Path(geometry).stem
        self.output, self.trajectory = output or f"{name}-opt.xyz", trajectory or f"{name}-steps.xyz"
        if len({os.path.realpath(path) for path in (geometry, self.output, self.trajectory)}) < 3:
            raise InputError("the geometry, --output and --trajectory must be different files")
        for path in self.output, self.trajectory:
            files.check_writable(path)
        self.count, self._lowest, self._started = 0, inf, time.perf_counter()
        self.best: dict[str, Any] = {}
        """The step that `output` holds."""

    def add(self, mol: Any, energy: float, gradient: Any) -> None:
        self.count += 1
        self._last = _xyz(mol, f"energy={energy:.10f}"), {"e_tot": energy, "gradient": gradient.tolist()}
        directory, name = os.path.split(os.path.abspath(self.trajectory))
        with room.explained(name, directory, len(self._last[0]), room.ADVICE), open(self.trajectory, "a") as file:
            file.write(self._last[0])
            file.flush()
            os.fsync(file.fileno())
        if energy < self._lowest:
            self.keep_last()
        force, seconds = abs(gradient).max(), time.perf_counter() - self._started
        tell(f"step {self.count:3}  E = {energy:.9f} Eh  largest force {force:.1e} Eh/bohr  {seconds:.0f} s")

    def keep_last(self) -> None:
        text, step = self._last
        files.write_text(self.output, text)
        self.best, self._lowest = step, step["e_tot"]


def _xyz(mol: Any, remark: str) -> str:
    """In Å, with all that a run from this file needs in its comment line."""
    positions = enumerate(mol.atom_coords(unit="Angstrom"))
    lines = (f"{mol.atom_symbol(atom):<3}" + "".join(f"{x:16.9f}" for x in position) for atom, position in positions)
    return "\n".join([str(mol.natm), f"charge={mol.charge} multiplicity={abs(mol.spin) + 1} {remark}", *lines, ""])


def optimize(cc: MPCC, steps: Steps, most_steps: int, convergence: str) -> dict[str, Any]:
    from pyscf.geomopt import geometric_solver

    def record(step: dict[str, Any]) -> None:
        steps.add(step["mol"], step["energy"], step["gradients"])

    (log := configparser.ConfigParser()).read_dict(_NO_LOG)
    settings = {"maxsteps": most_steps, "convergence_set": CONVERGENCE[convergence], "logIni": log}
    try:
        is_converged, _ = geometric_solver.kernel(cc.nuc_grad_method().set(verbose=0), callback=record, **settings)
    except BaseException:
        if steps.best:
            tell(f"the best of {steps.count} steps is in {steps.output}. Optimize that file in order to go on.")
        raise
    if is_converged:
        steps.keep_last()
    where = {"output": steps.output, "trajectory": steps.trajectory}
    return {"converged": is_converged, "steps": steps.count, **steps.best, **where}
