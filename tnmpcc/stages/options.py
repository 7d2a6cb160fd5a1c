"""The options of MPCC, with their defaults and checks."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from math import isfinite
from numbers import Integral, Real
from typing import Any

from ..chemistry.orbitals.fragments import as_list, is_natural
from ..chemistry.states import STABILITY
from ..errors import EquationError, InputError, NetworkError
from ..executor import backends
from ..factorizations.selection import select_factorizations
from ..methods.doubles import FORMS, has_plain_denominators
from ..methods.equations import check_local_energy, declared_method, working_method
from ..methods.inputs import matched_inputs
from ..methods.method import Method
from ..optimizer.ordering.proposals import check_paths
from ..optimizer.problem import OBJECTIVES
from .policy import Policy

FACTOR_STAGES = "environment", "downfolding", "fragment", "energy", "triples"
ENERGIES = "whole", "local"
OF_SOLVERS = "conv_tol", "conv_tol_normt", "max_cycle", "level_shift"

Check = tuple[Callable[[Any], Any], str]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def _one_of(*choices: str) -> Check:
    return lambda value: isinstance(value, str) and value in choices, " or ".join(map(repr, choices))


_POSITIVE: Check = lambda value: _is_number(value) and value > 0, "a positive number"
_COUNT: Check = lambda value: isinstance(value, Integral) and int(value) >= 0, "a whole number from zero up"

_CHECKS: dict[str, Check] = {
    "conv_tol": _POSITIVE,
    "conv_tol_normt": _POSITIVE,
    "max_memory": _POSITIVE,
    "max_cycle": _COUNT,
    "verbose": _COUNT,
    "level_shift": (lambda value: _is_number(value) and value >= 0, "a number from zero up"),
    "energy": _one_of(*ENERGIES),
    "stability": _one_of(*STABILITY),
    "domain": (lambda value: value is None or (_is_number(value) and value >= 0), "a threshold such as 1e-6, or None"),
    "backend": _one_of(*backends.NAMES),
    "objective": _one_of(*OBJECTIVES),
    "doubles": _one_of("auto", *FORMS),
    "chkfile": (lambda value: value is None or isinstance(value, str | os.PathLike), "a path"),
    "client": (lambda value: value is None or hasattr(value, "nthreads"), "a dask.distributed.Client"),
    "callback": (lambda value: value is None or callable(value), "a function"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options of a calculation. `MPCC` describes each, and takes its default from here."""

    fragment: Any = None
    energy: str = "whole"
    domain: float | None = None
    frozen: Any = None
    mo_coeff: Any = None
    auxbasis: Any = None
    factors: Any = "df"
    method: Any = None
    equations: Any = None
    inputs: Any = None
    factor_stages: Any = ("environment",)
    paths: Any = None
    doubles: str = "auto"
    objective: Any = "time"
    conv_tol: float = 1e-7
    conv_tol_normt: float = 1e-5
    max_cycle: int = 50
    level_shift: float = 0.0
    track_energy: bool = False
    allow_unconverged_scf: bool = False
    stability: str = "auto"
    backend: str = "auto"
    device: Any = None
    client: Any = None
    chkfile: Any = None
    callback: Callable[[dict], Any] | None = None
    progress: bool | None = None
    max_memory: float = 4000
    verbose: int = 3
    stdout: Any = None

    @property
    def policy(self) -> Policy:
        """The policy for these tolerances, before anything is known of the plans."""
        return Policy(self.conv_tol, self.conv_tol_normt)

    @property
    def wished_backend(self) -> str | backends.Backend:
        """The back end on the device that is asked for, or else the name of one that needs no device."""
        return _wished_backend(self.backend, self.device)

    def method_for(self, channels: int) -> Method:
        """Return the method that the solvers run on so many channels. It is the same object at every call."""
        if channels not in self._methods:
            self._methods[channels] = working_method(self.method, self.equations, is_open=channels > 1)
        return self._methods[channels]

    def __getstate__(self) -> dict[str, Any]:
        """Return the values to pickle, without the two that tie the options to this process."""
        return {name: getattr(self, name) for name in NAMES} | {"client": None, "callback": None}

    @cached_property
    def _methods(self) -> dict[int, Method]:
        return {}


NAMES = tuple(field.name for field in fields(Options))


def check_names(names: Iterable[str], options: Sequence[str] = NAMES, owner: str = "MPCC") -> None:
    """Refuse a name that is no option, and suggest the nearest one that is."""
    for name in (x for x in names if x not in options):
        close = difflib.get_close_matches(name, options, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(options)}."
        raise InputError(f"{owner} has no option {name!r}. {hint}")


def check_values(values: dict[str, Any], earlier: Any = None, *, is_open: bool = False) -> None:
    """Refuse bad values of options. If they change `earlier` options, the equations must also find their inputs."""
    for name, value in values.items():
        if name in _CHECKS and not _CHECKS[name][0](value):
            raise InputError(f"{name} must be {_CHECKS[name][1]}, not {value!r}")
    _wished_backend(*(values.get(x, getattr(earlier or Options, x)) for x in ("backend", "device")))
    method = declared_method(values.get("method", earlier and earlier.method), values.get("equations"), is_open=is_open)
    if earlier:
        matched_inputs(values.get("inputs", earlier.inputs), method)
    if values.get("doubles") == "laplace" and not has_plain_denominators(method):
        formulas = "; ".join(block.formula.formula for block in method.doubles.values())
        raise EquationError(f'doubles="laplace" holds for the stock t2_eigen, not for {formulas}. Leave it out.')
    energy, domain, fragment = (values.get(x, getattr(earlier or Options, x)) for x in ("energy", "domain", "fragment"))
    if any(map(is_natural, as_list(fragment))) and "natural_orbitals" not in method.stage:
        raise InputError(
            f"{method} has no stage for natural orbitals. Give it stages=STAGES, or a fragment without them: AVAS()."
        )
    _check_energy(method, energy, domain, fragment)
    _check_stages(values.get("factor_stages", Options.factor_stages))
    try:
        check_paths(values.get("paths"))
    except NetworkError as error:
        raise EquationError(str(error)) from None
    select_factorizations(values.get("factors", "df"), is_open=is_open)


def _wished_backend(name: str, device: Any) -> str | backends.Backend:
    try:
        return backends.wish_on(name, device)
    except NetworkError as error:
        raise InputError(str(error)) from None


def _check_energy(method: Method, energy: str, domain: float | None, fragment: Any) -> None:
    if energy == "local":
        check_local_energy(method, has_domain=domain is not None)
    elif domain is not None:
        raise InputError('a domain holds only part of the energy, so it needs energy="local" (--energy local)')
    for natural in (getattr(x, "natural", None) for x in as_list(fragment)):
        if natural and domain and domain > natural:
            raise InputError(
                f"the domain lies around the fragment, so its threshold must not exceed that of the fragment's natural "
                f"orbitals, {natural:g}, as {domain:g} does. Try 1e-6."
            )


def _check_stages(stages: Any) -> None:
    listed = list(stages) if isinstance(stages, list | tuple | set | frozenset) else []
    if not listed or not all(isinstance(stage, str) and stage in FACTOR_STAGES for stage in listed):
        raise EquationError(
            f"factor_stages must be a list of one or more of {', '.join(FACTOR_STAGES)}, not {stages!r}"
        )
