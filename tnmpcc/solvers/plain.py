"""Amplitudes as the plain arrays that the solvers take from users, and give to them.

The fragments lie side by side in those arrays, with zeros between their blocks. An open shell has tuples of arrays, as
in PySCF.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..executor.kinds import on_host
from ..methods.amplitudes import Amplitudes
from ..stages.system import System


def from_arrays(system: System, t1: Any, t2: Any) -> Amplitudes:
    """Return the amplitudes in these arrays. Without `t1` the singles are zero. Without `t2` there are no doubles."""
    method = system.method
    amplitudes = system.zero_singles()
    amplitudes.update(zip(method.singles, method.unpacked(t1), strict=False))
    for name, array in zip(method.doubles, method.unpacked(t2), strict=False):
        amplitudes[name] = system.fragments.separated(array, method.tensors[name].spaces)
    return system.with_doubles_on_device(amplitudes)


def singles_array(system: System, amplitudes: Amplitudes) -> Any:
    return system.method.packed(system.method.singles_arrays(amplitudes, system.plans.model.sizes))


def doubles_array(system: System, amplitudes: Amplitudes) -> Any:
    method = system.method
    blocks = (system.fragments.side_by_side(amplitudes[name], method.tensors[name].spaces) for name in method.doubles)
    return method.packed(map(on_host, blocks))


def fragment_arrays(system: System, parts: Sequence[Amplitudes]) -> tuple[Any, Any]:
    """Return the singles and the doubles of all fragments together, from the part of each."""
    method = system.method
    singles = system.zero_singles()
    for number, part in enumerate(parts):
        singles += system.fragments.placed(part, number, singles)
    whole = method.unpacked(singles_array(system, singles))
    blocks = (array[where] for array, where in zip(whole, method.unpacked(system.fragment_block), strict=True))
    return method.packed(blocks), doubles_array(system, system.fragments.gathered(parts))
