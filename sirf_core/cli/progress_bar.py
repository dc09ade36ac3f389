"""Progress on a terminal."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sirf_core.cli.quiet import is_quiet

if TYPE_CHECKING:
    from rich.progress import Progress as Display
    from rich.progress import TaskID

    from sirf_core.execution.progress import Progress

_QUIET_SECONDS = 0.2


class _Bar:
    def __init__(self) -> None:
        self.display: Display | None = None
        self._tasks: dict[str, TaskID] = {}
        self._shown_from = time.monotonic() + _QUIET_SECONDS

    def __call__(self, progress: Progress) -> None:
        if time.monotonic() < self._shown_from:
            return
        display = self.display = self.display or _start()
        if progress.task not in self._tasks:
            self._tasks[progress.task] = display.add_task(progress.task, objects="")
        display.update(
            self._tasks[progress.task],
            completed=progress.bytes_done,
            total=progress.bytes_total,
            objects=f"{progress.objects_done:,}/{progress.objects_total:,}",
            refresh=True,
        )

    def clear(self) -> None:
        """Take the bar away, until more work has gone on for a while."""
        if self.display:
            self.display.stop()
        self.display, self._tasks = None, {}
        self._shown_from = time.monotonic() + _QUIET_SECONDS


def _start() -> Display:
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        "{task.description}",
        progress.BarColumn(),
        "{task.fields[objects]}",
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,  # a thread of its own would rule out worker processes
        redirect_stdout=False,
    )
    display.start()
    return display


@contextmanager
def progress_bar() -> Iterator[_Bar | None]:
    """Yield a progress callback if standard error is a terminal, and ``--quiet`` is not given."""
    bar = _Bar()
    try:
        yield bar if sys.stderr.isatty() and not is_quiet() else None
    finally:
        bar.clear()
