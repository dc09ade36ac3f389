"""Telling the caller how far a job has come, and telling its threads to stop."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any

from msgspec import Struct


class Progress(Struct, frozen=True):
    task: str
    bytes_done: int
    bytes_total: int
    objects_done: int
    objects_total: int


OnProgress = Callable[[Progress], None]


class Stopped(BaseException):
    """Ends a worker's transfer once the job has been given up."""


class Meter:
    """Counts work from any thread. In another process it counts nothing."""

    def __init__(
        self, report: OnProgress | None = None, task: str = "", size: int = 0, objects: int = 0
    ) -> None:
        self._report, self._task, self._size, self._objects = report, task, size, objects
        self._bytes_done = self._objects_done = 0
        self._lock = threading.Lock()
        self._due = 0.0
        self.stopped = False

    def advance(self, size: int, objects: int = 0) -> None:
        if self.stopped:
            raise Stopped
        if self._report is None:
            return
        with self._lock:
            self._bytes_done += size
            self._objects_done += objects
            if time.monotonic() >= self._due or (objects and self._objects_done >= self._objects):
                self._due = time.monotonic() + 0.1
                done, total = self._bytes_done, max(self._size, self._bytes_done)
                self._report(Progress(self._task, done, total, self._objects_done, self._objects))

    def __reduce__(self) -> tuple[Any, ...]:
        return Meter, ()
