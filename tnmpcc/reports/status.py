"""One line on a terminal that says what a long calculation is doing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class StatusLine:
    """It is on standard error, and leaves the process's streams as they are. Until it is `shown`, it does nothing."""

    def __init__(self) -> None:
        self._display: Any = None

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
        """Otherwise a message would be printed into the line."""
        if self._display:
            self._display.stop()
        try:
            yield
        finally:
            if self._display:
                self._display.start()
