"""PySCF's directory for temporary files, which ours share."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyscf import lib

from .. import room
from ..errors import DiskError

ADVICE = "Set PYSCF_TMPDIR to a directory with more room."


def directory() -> str:
    """Return the directory, and refuse it if no file can be made there."""
    path = lib.param.TMPDIR
    try:
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "does not exist" if isinstance(error, FileNotFoundError) else f"takes no files ({error.strerror})"
        raise DiskError(
            f"the directory for temporary files, {path}, {cause}. Set PYSCF_TMPDIR to one that you can write to. "
            "It needs a few MB, and room for any integrals that do not fit in memory.",
            error.errno,
        ) from None
    return os.path.abspath(path)


def shortage(what: str, files: Sequence[float]) -> str | None:
    """Return a whole message if files of these sizes are known not to fit, and otherwise None."""
    cause = room.shortage(directory(), files)
    return cause and room.complaint(what, directory(), sum(files), cause, ADVICE)


@contextmanager
def room_for(what: str, files: Sequence[float]) -> Iterator[None]:
    """Surround work that writes temporary files of these sizes, which is not begun unless they fit."""
    if not files:
        yield
        return
    with room.explained(what, directory(), sum(files), ADVICE):
        room.try_out(directory(), files)
        yield
