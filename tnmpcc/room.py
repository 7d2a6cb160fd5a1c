"""Room on a disk: whether there is enough, and an error that says so when there is not."""

from __future__ import annotations

import errno
import os
import re
import resource
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import ceil

from .errors import DiskError

ADVICE = "Make room, or use another directory."
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def shortage(directory: str, files: Sequence[float]) -> str | None:
    """Why files of these sizes, in bytes, would not fit. A quota shows only when they are written."""
    if sum(files) > (free := shutil.disk_usage(directory).free):
        return f"it has {free / 1e6:.0f} MB free"
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and max(files, default=0) > limit:
        return f"a file may have at most {limit / 1e6:.3g} MB (ulimit -f)"
    return None


def complaint(what: str, directory: str, needed_bytes: float, cause: str, advice: str) -> str:
    return f"{max(ceil(needed_bytes / 1e6), 1)} MB are needed in {directory} for {what}, but {cause}. {advice}"


@contextmanager
def explained(what: str, directory: str, needed_bytes: float, advice: str) -> Iterator[None]:
    """Turn a full disk or a quota, as Python or HDF5 reports it, into a `DiskError`."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, DiskError) or (number := _error_number(error)) is None:
            raise
        cause = f"writing there failed ({os.strerror(number)})"
        raise DiskError(complaint(what, directory, needed_bytes, cause, advice), number) from None


def try_out(directory: str, files: Sequence[float]) -> None:
    """Take the room for these files and gives it back, so that a quota shows before the work is done."""
    with ExitStack() as trial:
        for size in (size for size in files if size and hasattr(os, "posix_fallocate")):
            try:
                os.posix_fallocate(trial.enter_context(tempfile.TemporaryFile(dir=directory)).fileno(), 0, int(size))
            except OSError as error:
                if error.errno in _NO_ROOM:  # some file systems just cannot reserve room
                    raise


def _error_number(error: BaseException | None) -> int | None:
    """HDF5 gives it in its text, and may fail again as it closes the file."""
    while error:
        numbers = getattr(error, "errno", None), *map(int, re.findall(r"errno = (\d+)", str(error)))
        if found := [number for number in numbers if number in _NO_ROOM]:
            return found[0]
        error = error.__context__
    return None
