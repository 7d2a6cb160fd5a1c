"""Our part of an HDF5 file: versioned, replaced atomically, and leaving all else in the file as it is."""

from __future__ import annotations

import contextlib
import fcntl
import glob
import io
import os
import posixpath
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

import h5py

from . import room
from .errors import InputError

Path = str | os.PathLike
Result = TypeVar("Result")

MOST_LINKS = 16
"""In a chain, as in HDF5."""


def read_group(path: Path, name: str, version: int, read: Callable[[Any], Result]) -> Result | None:
    """What `read` makes of a group, or None if the file is absent, empty, or has no such group."""
    if not os.path.exists(path):
        return None
    try:
        with _shared_lock(path) as raw:
            if not os.path.getsize(path):
                return None
            with h5py.File(raw, "r") as file:
                if (place := _place_of(name, file, path)) not in file:
                    return None
                if (found := int(file[place].attrs["format_version"])) > version:
                    raise InputError(
                        f"{path} has format version {found}, and this release reads up to {version}. Upgrade tnmpcc."
                    )
                return read(file[place])
    except InputError:
        raise
    except (Locked, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be used: {error.strerror or error}. It is left as it is.") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is truncated, damaged or not an HDF5 file ({error}). It is left as it is.") from None


def write_group(path: Path, name: str, version: int, write: Callable[[Any], None]) -> None:
    """Replace one group. Whatever goes wrong, the path holds either the old file or the whole new one.

    The new file is the old one's bytes with HDF5's changes applied, so other data, links included, stays as it is.
    """
    path = os.path.realpath(path)
    with _shared_lock(path) if os.path.isfile(path) else io.BytesIO() as old:
        is_shared, place = False, name
        if old.seek(0, os.SEEK_END):
            with h5py.File(old, "r") as file:
                is_shared = bool(file.attrs or file.userblock_size) or any(key != name for key in file)
                place = _place_of(name, file, path)
        changes = _Changes(old if is_shared else io.BytesIO())
        with h5py.File(changes, "r+" if is_shared else "w") as file:
            if place in file:
                del file[place]
            group = file.create_group(place)
            group.attrs["format_version"] = version
            write(group)
        _replace(path, changes)


def update_checkpoint(
    path: Path, name: str, version: int, write: Callable[[Any], None], warn: Callable[[str], None]
) -> None:
    """As `write_group`, but a failure only warns, since it must not end a run."""
    try:
        write_group(path, name, version, write)
    except (OSError, InputError) as error:
        warn(f"the checkpoint {path} could not be updated ({error}); the last good one is kept")


def _place_of(name: str, file: Any, path: Path) -> str:
    """Where in the file our group is, or will be. A link within the file is followed, and one out of it refused."""
    place, link = name, file.get(name, getlink=True)
    for _ in range(MOST_LINKS):
        if isinstance(link, h5py.SoftLink):
            place = posixpath.join(posixpath.dirname(place), link.path)
            link = _link_at(place, file)
    if link is None and place == name:
        return place
    if isinstance(link, h5py.HardLink):
        if not (isinstance(file[place], h5py.Group) and "format_version" in file[place].attrs):
            raise InputError(f"{path} has other data under the name {name!r}. It is left as it is; use another file.")
        link = next((x for x in _links_in(file[place]) if isinstance(x, h5py.ExternalLink)), None)
        if link is None:
            return place
    target = f"{link.path} in the file {link.filename}" if isinstance(link, h5py.ExternalLink) else "nothing"
    raise InputError(
        f"in {path}, {name!r} is or holds a link to {target}, which cannot be updated safely. It is left as it is; "
        "use the file that holds the data, or a new one."
    )


def _link_at(place: str, file: Any) -> Any:
    """The first link on the way there that leaves the file, or else the last one."""
    parts, link = place.strip("/").split("/"), None
    for depth in range(1, len(parts) + 1):
        link = file.get("/".join(parts[:depth]), getlink=True)
        if link is None or isinstance(link, h5py.ExternalLink):
            break
    return link


def _links_in(group: Any) -> Iterator[Any]:
    for key in group:
        yield (link := group.get(key, getlink=True))
        if isinstance(link, h5py.HardLink) and isinstance(group[key], h5py.Group):
            yield from _links_in(group[key])


def write_text(path: Path, text: str) -> None:
    """The file is never seen half written."""
    _replace(os.path.realpath(path), io.BytesIO(text.encode()))


def append_text(path: Path, text: str) -> None:
    """Adds whole lines to a file. If that fails, the file is cut back to what it was."""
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


def _replace(path: str, contents: io.RawIOBase | io.BytesIO) -> None:
    check_writable(path)
    temporary, size = f"{path}.{secrets.token_hex(4)}.part", contents.seek(0, os.SEEK_END)
    explained = room.explained(os.path.basename(path), os.path.dirname(path), size, room.ADVICE)
    try:
        with explained, open(temporary, "xb") as file:
            contents.seek(0)
            shutil.copyfileobj(contents, file, 1 << 22)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(path):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


class _Changes(io.RawIOBase):
    """A file as it would be after some writes, which stay in memory: HDF5 does not recover from a failed one."""

    def __init__(self, original: IO[bytes]):
        self._original, self._position = original, 0
        self._size = original.seek(0, os.SEEK_END)
        self._writes: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        count = max(min(len(view), self._size - start), 0)
        self._original.seek(start)
        view[:count] = self._original.read(count).ljust(count, b"\0")
        for offset, data in self._writes:
            low, high = max(offset, start), min(offset + len(data), start + count)
            if low < high:
                view[low - start : high - start] = memoryview(data)[low - offset : high - offset]
        self._position += count
        return count

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        self._writes.append((self._position, data))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size


class Locked(OSError):
    """Someone has the file open for writing, and would lose what they write after it was replaced."""


@contextlib.contextmanager
def _shared_lock(path: Path) -> Iterator[IO[bytes]]:
    """The file, opened for reading under the lock that HDF5's own readers take."""
    with open(path, "rb") as file:
        if _is_open_for_writing_here(file):
            raise Locked("this program holds it open for writing. Close it first, or use another file")
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Locked("it is locked by another process. Wait for that one, or use another file") from None
        except OSError:
            pass  # some cluster file systems have no locks
        if _has_a_single_writer(file):
            raise Locked(
                "another process writes to it in HDF5's SWMR mode. Wait for that one, run h5clear -s if it has "
                "crashed, or use another file"
            )
        if writer := _writing_process(path):
            raise Locked(f"the process {writer} holds it open for writing. Wait for that one, or use another file")
        yield file


def _writing_process(path: Path) -> str | None:
    """The number of another process that has the file open for writing without a lock, as far as Linux shows it.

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
    """Keeps every other run off a checkpoint, since each would replace the other's work.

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
    """By its descriptor where there is one, since a relative name may have changed its meaning."""
    is_plain = owner.get_access_plist().get_driver() == h5py.h5fd.SEC2
    return os.stat(owner.get_vfd_handle() if is_plain else owner.name)


def _has_a_single_writer(file: IO[bytes]) -> bool:
    """Such a writer takes no lock, but sets a flag in the superblock, which lies at 0, 512, 1024, 2048 and so on."""
    for offset in (0, *(512 << power for power in range(24))):
        if len(block := os.pread(file.fileno(), 12, offset)) == 12 and block.startswith(b"\x89HDF\r\n\x1a\n"):
            return block[8] >= 3 and bool(block[11] & 0b100)
    return False


def write_array(group: Any, name: str, array: Any) -> None:
    """With a checksum, so that damage is noticed when it is read."""
    group.create_dataset(name, data=array, fletcher32=bool(array.size))


def check_writable(path: Path) -> None:
    """Refuses a path at which no plain file can be put, or at which that would destroy something else."""
    directory = os.path.dirname(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is a directory, a pipe or a device, and not a plain file")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    if not (os.path.isdir(directory) and os.access(directory, os.W_OK)):
        raise InputError(f"cannot write {path}: its directory is missing or read-only")


def are_the_same(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, which need not exist yet."""
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
