"""Orbital basis sets."""

import os
import re
import warnings
from typing import Any

from pyscf import gto


def load_basis(name: str, symbol: str) -> Any:
    """A basis of PySCF's library, or None. Texts and files are not taken, because PySCF evaluates them."""
    if not re.fullmatch(r"[\w+*(),@ .-]+", name, re.ASCII) or os.path.isfile(name.split("@")[0]):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF suggests an online basis library
            return gto.basis.load(name, symbol) or None
    except (RuntimeError, LookupError, ValueError, AssertionError, OSError):
        return None
