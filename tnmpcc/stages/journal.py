"""How a calculation speaks while it runs: in PySCF's log, by warnings, and in a status line on a terminal."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext

from pyscf.lib import logger

from ..errors import warn_caller
from .options import Options
from .status import StatusLine


class Journal:
    """The log, the warnings and the status line that some options ask for."""

    def __init__(self, options: Options, *, warns: bool = True):
        self.log = logger.Logger(options.stdout, options.verbose)
        self.line = StatusLine()
        self._warns = warns
        # By default the line is shown only where it cannot get mixed up with the log.
        log_is_busy = options.verbose >= logger.INFO and options.stdout is sys.stdout
        self._shows_line = options.verbose > 0 and not log_is_busy if options.progress is None else options.progress

    @classmethod
    def silent(cls) -> Journal:
        """Return a journal for a part of a calculation whose warnings the whole gives already."""
        return cls(Options(verbose=0), warns=False)

    def warn(self, message: str) -> None:
        if self._warns:
            self.log.info("WARN: %s", message)
            with self.line.paused():
                warn_caller(message)

    def progress(self, text: str = "starting") -> AbstractContextManager[None]:
        """Return a context in which the status line is shown, if it is wanted."""
        is_wanted = self._shows_line and sys.stderr.isatty()
        return self.line.shown(text) if is_wanted and not self.line.is_shown else nullcontext()

    def status(self, text: str) -> None:
        self.line.update(text)
