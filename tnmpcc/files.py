"""Files are replaced whole or not at all. In an HDF5 file we own one versioned group, and leave the rest as it is."""

from __future__ import annotations

import contextlib
import fcntl
import glob
import io
import json
import os
import pathlib
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

import h5py
import numpy as np

from . import room
from .errors import InputError

Path = str | os.PathLike
Result = TypeVar("Result")


def read_group(path: Path, name: str, version: int, read: Callable[[Any], Result]) -> Result | None:
    """Return what `read` makes of a group, or None if the file is absent, empty, or has no such group."""
    if not os.path.exists(path):
        return None
    try:
        with _shared_lock(path) as raw:
            if not os.path.getsize(path):
                return None
            with h5py.File(raw, "r") as file:
                if not _has_group(file, name, path):
                    return None
                if (found := int(file[name].attrs["format_version"])) > version:
                    raise InputError(
                        f"{path} has format version {found}, and this release reads up to {version}. Upgrade tnmpcc."
                    )
                return read(file[name])
    except InputError:
        raise
    except (Locked, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be used: {error.strerror or error}. It is left as it is.") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is truncated, damaged or not an HDF5 file ({error}). It is left as it is.") from None


def write_group(path: Path, name: str, version: int, write: Callable[[Any], None]) -> None:
    """Replace one group. Whatever goes wrong, the path holds either the old file or the whole new one.

    The group is made in memory first, since HDF5 does not recover from a write that fails.
    """
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        group = file.create_group(name)
        group.attrs["format_version"] = version
        write(group)
    size = image.seek(0, os.SEEK_END)
    with _shared_lock(path) if os.path.isfile(path) else io.BytesIO() as old:
        if not _has_other_data(old, name, path):
            with _replacing(path, size) as copy:
                copy.write_bytes(image.getbuffer())
            return
        with _replacing(path, os.path.getsize(path) + size) as copy:
            shutil.copyfile(path, copy)
            room.try_out(str(copy.parent), [2 * size])
            with h5py.File(copy, "r+") as file, h5py.File(image, "r") as ours:
                if file.get(name, getlink=True) is not None:
                    del file[name]
                ours.copy(name, file)


def _has_other_data(raw: IO[bytes], name: str, path: Path) -> bool:
    """Return whether a file holds anything beside our group."""
    if not raw.seek(0, os.SEEK_END):
        return False
    with h5py.File(raw, "r") as file:
        _has_group(file, name, path)  # This refuses a file that has other data under our name.
        return bool(file.attrs or file.userblock_size) or any(key != name for key in file)


def _has_group(file: Any, name: str, path: Path) -> bool:
    """Return whether a file has our group, and refuse a file that has something else under that name."""
    link = file.get(name, getlink=True)
    if link is None:
        return False
    group = None if isinstance(link, h5py.ExternalLink) else file.get(name)
    if not (isinstance(group, h5py.Group) and "format_version" in group.attrs):
        raise InputError(
            f"{path} has other data under the name {name!r}, or a link to data that is not in this file. It is left "
            "as it is; use another file."
        )
    return True


def write_text(path: Path, text: str) -> None:
    """Write a file so that it is never seen half written."""
    with _replacing(path, len(text)) as copy:
        copy.write_bytes(text.encode())


def append_text(path: Path, text: str) -> None:
    """Add whole lines to a file. If that fails, the file is cut back to what it was."""
    directory, name = os.path.split(os.path.abspath(path))
    with room.explained(name, directory, len(text), room.ADVICE), open(path, "a+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        ends_a_line = not size or os.pread(file.fileno(), 1, size - 1) == b"\n"
        unwritten = (text if ends_a_line else "\n" + text).encode()
        try:
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
            os.fsync(file.fileno())
        except BaseException:
            file.truncate(size)
            raise


@contextlib.contextmanager
def _replacing(path: Path, size: int) -> Iterator[pathlib.Path]:
    """Yield the path of a new file, which takes the place of the given one once it is written in full."""
    check_writable(path)
    target = pathlib.Path(path).resolve()
    copy = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
    try:
        with room.explained(target.name, str(target.parent), size, room.ADVICE):
            copy.touch(exist_ok=False)
            if target.exists():
                shutil.copymode(target, copy)
            yield copy
            with copy.open("r+b") as file:
                os.fsync(file.fileno())
        os.replace(copy, target)
    finally:
        copy.unlink(missing_ok=True)


class Locked(OSError):
    """Someone has the file open for writing, and would lose what they write after it was replaced."""


@contextlib.contextmanager
def _shared_lock(path: Path) -> Iterator[IO[bytes]]:
    """Yield the file, opened for reading under the lock that HDF5's own readers take."""
    with open(path, "rb") as file:
        if _is_open_for_writing_here(file):
            raise Locked("this program holds it open for writing. Close it first, or use another file")
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Locked("it is locked by another process. Wait for that one, or use another file") from None
        except OSError:
            pass  # some cluster file systems have no locks
        if writer := _writing_process(path):
            raise Locked(f"the process {writer} holds it open for writing. Wait for that one, or use another file")
        yield file


def _writing_process(path: Path) -> str | None:
    """Return the number of another process that has the file open for writing without a lock, if Linux shows one.

    HDF5 takes no lock under HDF5_USE_FILE_LOCKING=FALSE, which is common on clusters, so only /proc tells of one.
    A program that has merely made a temporary file holds it open too. So this process and an empty file do not count.
    """
    if not os.path.getsize(path):
        return None
    target = os.path.realpath(path)
    for descriptor in glob.iglob("/proc/[0-9]*/fd/*"):
        if (process := descriptor.split("/")[2]) == str(os.getpid()):
            continue
        with contextlib.suppress(OSError):  # it may have been closed meanwhile
            if os.readlink(descriptor) == target and os.lstat(descriptor).st_mode & stat.S_IWUSR:
                return process
    return None


@contextlib.contextmanager
def reserved(path: Path | None) -> Iterator[None]:
    """Keep every other run off a checkpoint, since each would replace the other's work.

    The lock is on a hidden file beside it, because every update replaces the checkpoint itself.
    """
    if not path:
        yield
        return
    check_writable(path)
    directory, name = os.path.split(os.path.realpath(path))
    lock = os.path.join(directory, f".{name}.lock")
    with open(lock, "ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = os.path.samestat(os.fstat(file.fileno()), os.stat(lock))
        except (BlockingIOError, FileNotFoundError):
            is_ours = False
        except OSError:
            is_ours = True  # some cluster file systems have no locks
        if not is_ours:
            raise InputError(f"the checkpoint {path} is in use by another run. Wait for that one, or use another file.")
        try:
            yield
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(lock)


def _is_open_for_writing_here(file: IO[bytes]) -> bool:
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_GROUP | h5py.h5f.OBJ_DATASET):
        with contextlib.suppress(OSError, ValueError, RuntimeError):  # not every HDF5 file is on a disk
            owner = h5py.h5i.get_file_id(handle)
            if owner.get_intent() & h5py.h5f.ACC_RDWR and os.path.samestat(_status(owner), os.fstat(file.fileno())):
                return True
    return False


def _status(owner: Any) -> os.stat_result:
    """Return an open HDF5 file's status. Its descriptor is asked first, since a relative name may have gone stale."""
    is_plain = owner.get_access_plist().get_driver() == h5py.h5fd.SEC2
    return os.stat(owner.get_vfd_handle() if is_plain else owner.name)


def write_array(group: Any, name: str, array: Any) -> None:
    """Write an array with a checksum, so that damage is noticed when it is read."""
    group.create_dataset(name, data=array, fletcher32=bool(array.size))


def write_record(group: Any, record: Any) -> None:
    """Write plain data as the bytes of its JSON, which unlike a string can have a checksum."""
    write_array(group, "record", np.frombuffer(json.dumps(record).encode(), np.uint8))


def read_record(group: Any) -> Any:
    """Return the plain data that `write_record` has put into a group."""
    return json.loads(group["record"][()].tobytes())


def check_writable(path: Path) -> None:
    """Refuse a path at which no plain file can be put, or at which that would destroy something else."""
    directory = os.path.dirname(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is a directory, a pipe or a device, and not a plain file")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    if not (os.path.isdir(directory) and os.access(directory, os.W_OK)):
        raise InputError(f"cannot write {path}: its directory is missing or read-only")


def are_the_same(first: Path, second: Path) -> bool:
    """Return whether two paths lead to one file, which need not exist yet."""
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
