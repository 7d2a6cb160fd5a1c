"""Our part of an HDF5 file: versioned, replaced atomically, and leaving all else in the file as it is."""

from __future__ import annotations

import contextlib
import io
import os
import secrets
import shutil
from collections.abc import Callable
from typing import Any, TypeVar

import h5py

from .errors import InputError

Path = str | os.PathLike
Result = TypeVar("Result")


def read_group(path: Path, name: str, version: int, read: Callable[[Any], Result]) -> Result | None:
    """What `read` makes of a group, or None if the file is absent, empty, or has no such group."""
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return None
    try:
        with h5py.File(path, "r") as file:
            if name not in file:
                return None
            if (found := int(file[name].attrs["format_version"])) > version:
                raise InputError(
                    f"{path} has format version {found}, and this release reads up to {version}. Upgrade tnmpcc."
                )
            return read(file[name])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is truncated, damaged or not an HDF5 file ({error}). It is left as it is.") from None


def write_group(path: Path, name: str, version: int, write: Callable[[Any], None]) -> None:
    """Replace one group. Whatever goes wrong, the path holds either the old file or the whole new one."""
    path = os.path.realpath(path)
    # HDF5 does not recover from a failed write, so it only ever writes to memory.
    image = io.BytesIO()
    with h5py.File(image, "w") as new:
        if os.path.isfile(path) and os.path.getsize(path):
            with h5py.File(path, "r") as old:
                new.attrs.update(old.attrs)
                for key in old:
                    if key != name:
                        old.copy(key, new)
        group = new.create_group(name)
        group.attrs["format_version"] = version
        write(group)
    temporary = f"{path}.{secrets.token_hex(4)}.part"
    try:
        with open(temporary, "xb") as file:
            file.write(image.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(path):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def write_array(group: Any, name: str, array: Any) -> None:
    """With a checksum, so that damage is noticed when it is read."""
    group.create_dataset(name, data=array, fletcher32=bool(array.size))


def check_writable(path: Path) -> None:
    directory = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or not (os.path.isdir(directory) and os.access(directory, os.W_OK)):
        raise InputError(f"cannot write {path}: it is a directory, or its directory is missing or read-only")
