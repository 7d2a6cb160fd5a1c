"""PySCF's library of basis sets and ECPs, by name.

PySCF evaluates what it takes for the text of a basis, and warns when it lacks a name. Its settings and the warning
filters belong to the whole process, so it is asked only for names, and only for those that it can answer quietly.
"""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import Callable
from typing import Any

from pyscf import gto
from pyscf.gto.basis import parse_cp2k, parse_nwchem

LIBRARY_ERRORS = RuntimeError, LookupError, ValueError, TypeError, AssertionError, AttributeError, OSError
"""PySCF raises one of these for a basis that it cannot find."""


def load_basis(name: str, symbol: str) -> Any:
    """Return an element's shells, or None."""

    def load() -> Any:
        if _asks_the_exchange() or _is_in_pyscf(re.sub("(?i)^unc", "", name.split("@")[0]), symbol):
            return gto.format_basis({symbol: name})[symbol]

    return _by_name(name, load)


def load_ecp(name: str, symbol: str) -> Any:
    is_quiet = plain_name(name) in gto.basis.ALIAS or _asks_the_exchange()
    return _by_name(name, lambda: is_quiet and gto.basis.load_ecp(name, symbol))


def load_pseudopotential(name: str, symbol: str) -> Any:
    return _by_name(name, lambda: gto.format_pseudo({symbol: name})[symbol])


def plain_name(name: str) -> str:
    """Return the name of a basis as PySCF's tables spell it."""
    return re.sub("[-_ ]", "", name.lower())


def without_polarization(name: str) -> str:
    """Return a Pople basis such as 6-31g(d,p) as 631g, and any other as `plain_name` gives it."""
    plain = plain_name(name)
    return plain.split("g")[0] + "g" if plain.startswith(("631", "321", "431")) else plain


def _by_name(name: str, load: Callable[[], Any]) -> Any:
    is_name = re.fullmatch(r"[\w+*(),@ .-]{1,80}", name, re.ASCII)
    if not is_name or any(os.path.isfile(x.split("@")[0]) for x in (name, re.sub("(?i)^unc", "", name))):
        return None
    try:
        return load() or None
    except LIBRARY_ERRORS:
        return None


def _asks_the_exchange() -> bool:
    """Return whether PySCF looks in the Basis Set Exchange for what it lacks. Otherwise it warns."""
    return importlib.import_module("pyscf.gto.basis.bse").basis_set_exchange is not None


def _is_in_pyscf(name: str, symbol: str) -> bool:
    """Return whether PySCF has the basis.

    It raises one of `LIBRARY_ERRORS` if it knows the name but lacks the element.
    """
    library = gto.basis
    plain = plain_name(name)
    folder = os.path.dirname(library.__file__)
    if entry := library.ALIAS.get(plain) or library.ALIAS.get(without_polarization(name)):
        if isinstance(entry, str) and "dat" not in entry:
            return hasattr(importlib.import_module(f"{library.__name__}.{entry}"), symbol)
        files = [entry] if isinstance(entry, str) else entry
        return all(parse_nwchem.load(os.path.join(folder, file), symbol) for file in files)
    if entry := library.GTH_ALIAS.get(plain):
        return bool(parse_cp2k.load(os.path.join(folder, "..", "..", "pbc", "gto", "basis", entry), symbol))
    own = (*getattr(library, "USER_BASIS_ALIAS", ()), *getattr(library, "USER_GTH_ALIAS", ()))
    return plain in own or "GTH" in name
