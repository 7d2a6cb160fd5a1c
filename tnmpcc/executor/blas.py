"""SciPy's BLAS on strided NumPy matrices, with no copies and with accumulation.

NumPy cannot add to a result. SciPy's Python wrappers copy whatever is not contiguous in Fortran order, and then leave
the given result unchanged. So the routines are called through the pointers that `cython_blas` exports.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

LARGEST_INT = 2**31 - 1
"""BLAS takes 32-bit integers, which ctypes would wrap without a word."""


@cache
def address(name: str, dtype: np.dtype) -> int:
    """Of a routine in this precision, or zero in a build with 64-bit integers."""
    capsule = cython_blas.__pyx_capi__[("s" if dtype == np.float32 else "d") + name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(capsule)
    return get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature) if b" int *" in signature else 0


def _call(name: str, dtype: np.dtype, *arguments: bytes | int | float | np.ndarray) -> bool:
    """False if the call could not be made."""
    real, pointers = ctypes.c_float if dtype == np.float32 else ctypes.c_double, list[Any]()
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.dtype != dtype:
                return False
            pointers.append(ctypes.c_void_p(argument.ctypes.data))
        elif isinstance(argument, bytes):
            pointers.append(argument)
        elif isinstance(argument, float):
            pointers.append(ctypes.byref(real(argument)))
        elif 0 < argument <= LARGEST_INT:
            pointers.append(ctypes.byref(ctypes.c_int(argument)))
        else:
            return False
    if routine := address(name, dtype):
        ctypes.CFUNCTYPE(None)(routine)(*pointers)
    return bool(routine)


def layout(shape: Sequence[int], strides: Sequence[int]) -> tuple[bytes, int]:
    """How Fortran sees a matrix: as it is (N) or transposed (T), and its leading dimension, which is 0 if neither."""
    for flag, turn in (b"N", 1), (b"T", -1):
        (rows, columns), (down, across) = shape[::turn], strides[::turn]
        if (down == 1 or rows == 1) and (across >= rows or columns == 1):
            return flag, across if columns > 1 else rows
    return b"N", 0


def _layout(matrix: np.ndarray) -> tuple[bytes, int]:
    return layout(matrix.shape, [stride // matrix.itemsize for stride in matrix.strides])


def gemm(a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: float, beta: float) -> bool:
    """c = alpha a b + beta c. False, with nothing done, if BLAS cannot take these arrays."""
    if c.shape[1] == 1:
        return _gemv(a, b[:, 0], c[:, 0], alpha, beta)
    if c.shape[0] == 1:
        return _gemv(b.T, a[0], c[0], alpha, beta)
    if _layout(c)[0] == b"T":
        a, b, c = b.T, a.T, c.T
    (flag_a, lda), (flag_b, ldb), (_, ldc) = map(_layout, (a, b, c))
    return _call("gemm", c.dtype, flag_a, flag_b, *c.shape, a.shape[1], alpha, a, lda, b, ldb, beta, c, ldc)


def _gemv(a: np.ndarray, x: np.ndarray, y: np.ndarray, alpha: float, beta: float) -> bool:
    (flag, lda), steps = _layout(a), [v.strides[0] // v.itemsize if len(v) > 1 else 1 for v in (x, y)]
    shape = a.shape if flag == b"N" else a.shape[::-1]
    if not beta:
        y[...] = 0  # some builds multiply what is there by zero, which keeps a NaN
    return _call("gemv", y.dtype, flag, *shape, alpha, a, lda, x, steps[0], beta, y, steps[1])


def syrk(a: np.ndarray, c: np.ndarray, alpha: float) -> bool:
    """The lower triangle of c = alpha a aᵀ."""
    (flag, lda), (flag_c, ldc) = _layout(a), _layout(c)
    return _call("syrk", c.dtype, b"L" if flag_c == b"N" else b"U", flag, *a.shape, alpha, a, lda, 0.0, c, ldc)


def trmm(lower: np.ndarray, b: np.ndarray) -> bool:
    """b = lower b, for a triangular matrix."""
    (flag, lda), (flag_b, ldb) = _layout(lower), _layout(b)
    half, side, shape = b"L" if flag == b"N" else b"U", *((b"L", b.shape) if flag_b == b"N" else (b"R", b.shape[::-1]))
    return _call("trmm", b.dtype, side, half, b"N" if flag == flag_b else b"T", b"N", *shape, 1.0, lower, lda, b, ldb)
