"""Copies of a mean field with all its wrappers: for a scanner, and for pickle."""

from __future__ import annotations

import io
import pickle
import sys
import types
from typing import Any

from pyscf import gto, lib

_FILES = "chkfile", "_chkfile", "diis_file", "_diisfile", "_cderi_to_save"
"""Under these attributes, PySCF's objects keep a file that they write to."""


def independent_copy(original: Any) -> Any:
    """Return a copy of a PySCF object that shares no helper object, container or output file with it.

    Molecules and arrays are shared: PySCF replaces those, and never changes them in place.
    """
    copies: dict[int, Any] = {}

    def copied(value: Any) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, copied(value.__self__))
        if type(value) in (list, tuple):
            return type(value)(map(copied, value))
        if type(value) is dict:
            return {key: copied(item) for key, item in value.items()}
        if not _is_helper(value):
            return value
        copy = copies[id(value)] = object.__new__(type(value))
        vars(copy).update({name: None if name in _FILES else copied(item) for name, item in vars(value).items()})
        return copy

    return copied(original)


def _is_helper(value: Any) -> bool:
    kind = isinstance(value, lib.StreamObject | lib.diis.DIIS)
    return kind and not isinstance(value, gto.MoleBase)


def reduced(calculation: Any) -> tuple:
    """Return what pickle needs to rebuild a calculation, which keeps its options and its results.

    The client and the callback are left out, and the log goes to standard output.
    """
    state = {name: value for name, value in vars(calculation).items() if name not in ("client", "callback")}
    return _unpickled, (dumps((type(calculation), state)),)


def _unpickled(packed: bytes) -> Any:
    kind, state = pickle.loads(packed)
    calculation = object.__new__(kind)
    vars(calculation).update(state)
    return calculation


def dumps(value: Any) -> bytes:
    """Pickle a value, also if its class is one that PySCF makes at run time, as that of a density-fitted RHF is."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and "__name_mixin__" in vars(value) and not _is_importable(value):
            return lib.make_class, (value.__bases__, value.__name__)
        if isinstance(value, io.TextIOBase):
            return _standard_output, ()
        return NotImplemented


def _is_importable(kind: type) -> bool:
    return getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind


def _standard_output() -> Any:
    return sys.stdout
