"""One line on a terminal that says what a long calculation is doing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class StatusLine:
    """A line on standard error, which leaves the process's streams as they are. It does nothing until it is `shown`."""

    def __init__(self) -> None:
        self._display: Any = None

    @property
    def is_shown(self) -> bool:
        return self._display is not None

    @contextmanager
    def shown(self, text: str) -> Iterator[None]:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        streams_stay: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, refresh_per_second=4, **streams_stay) as display:
            display.add_task(text, total=None)
            self._display = display
            try:
                yield
            finally:
                self._display = None

    def update(self, text: str) -> None:
        if self._display:
            self._display.update(self._display.task_ids[0], description=text)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Take the line away for a while, so that a message is not printed into it."""
        if self._display:
            self._display.stop()
        try:
            yield
        finally:
            if self._display:
                self._display.start()
