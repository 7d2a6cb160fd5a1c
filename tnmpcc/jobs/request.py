"""The options of a job, which all its species share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyscf.lib import logger

from ..errors import InputError
from ..stages import hartree_fock
from ..stages.options import check_names, check_values
from ..tiles.settings import OPTIONS as OF_TILED

OF_MEAN_FIELD = "reference", "solvent", "x2c"
_OWN = "limit", "allow_no_diffuse", "chkfile", "callback"
_DECIDED = "tiles", "site", "triples"
OPTIONS = *_OWN, *OF_MEAN_FIELD, *(name for name in OF_TILED if name not in (*_OWN, *_DECIDED))


@dataclass(frozen=True)
class Request:
    """What is asked of every species. `energy` describes each option."""

    mean_field: Callable[[Any], Any]
    """This makes the mean field of a molecule."""
    of_tiles: Mapping[str, Any]
    """These options go to `Tiled` as they are."""
    of_mean_field: tuple[str, ...] = ()
    """The user has given these options, which a mean field of their own would ignore."""
    auxiliary_basis: Callable[[Any], Any] | None = None
    """The command's `auxbasis` depends on the molecule's elements, and this makes it."""
    limit: bool = False
    allow_no_diffuse: bool = False
    chkfile: Any = None
    callback: Callable[[dict], Any] | None = None

    @classmethod
    def checked(cls, owner: str, options: Mapping[str, Any]) -> Request:
        """Return the request for the options of a function with this name, and refuse bad ones."""
        check_names(options, OPTIONS, owner)
        for name in "limit", "allow_no_diffuse", "x2c":
            if options.get(name, False) not in (True, False):
                raise InputError(f"{name} must be True or False, not {options[name]!r}")
        own = {name: options[name] for name in _OWN if name in options}
        check_values(own)
        of_mean_field = {name: value for name in OF_MEAN_FIELD if (value := options.get(name)) is not None}
        of_tiles = {"verbose": 0} | {x: value for x, value in options.items() if x not in (*_OWN, *OF_MEAN_FIELD)}
        check_values({"verbose": of_tiles["verbose"]})
        of_tiles.setdefault("progress", of_tiles["verbose"] < logger.INFO)
        given = tuple(name for name, value in of_mean_field.items() if value)
        return cls(partial(hartree_fock.mean_field, **of_mean_field), of_tiles, given, None, **own)
