"""Knowing which files in ``/transfer`` have been sent in full.

From the moment a file is opened for writing until its client closes it, an empty file of the same
name lies in ``uploads/USER/``. So an upload that broke off stays known as such, also if it was the
service that died, until the user sends it again, completes it, renames it or deletes it.
"""

from __future__ import annotations

import errno
import io
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sirf_dps import durable
from sirf_dps.homes import Folder, Homes

UNFINISHED = (".part", ".incomplete")


class Upload(io.FileIO):
    """A file in ``/transfer`` that is open for writing."""

    user: str
    file: str | None
    """Its name. None once it has been deleted, or opened again, and so may not be written."""
    has_gap = False
    """A write failed."""


class Arrival(NamedTuple):
    """A whole file. These sort in the order in which they came."""

    changed: int
    user: str
    name: str


class Uploads:
    """One thread may change files through it while another calls ``hand_over``."""

    def __init__(self, homes: Homes, settle_time: float) -> None:
        self._homes, self._settle_time = homes, settle_time
        self._lock = threading.Lock()
        self._open: dict[tuple[str, str], Upload] = {}
        self._still: dict[str, dict[tuple[str, int, int], float]] = {}
        """For each user, since when each file has been as it is."""

    def begin(self, user: str, name: str, flags: int) -> Upload:
        """Open a file for writing. This takes it from any connection that still has it open."""
        with self._lock:
            mark = self._mark(user, name)
            was_marked = mark.exists()
            durable.make_folder(mark.parent)
            mark.touch()
            try:
                durable.sync(mark.parent)
                upload = Upload(os.open(self._path(user, name), flags | os.O_WRONLY, 0o600), "w")
            except OSError:
                if not was_marked:
                    mark.unlink()
                raise
            self._disown(user, name)
            upload.user, upload.file = user, name
            self._open[user, name] = upload
            return upload

    def end(self, upload: Upload, *, is_whole: bool) -> None:
        """Close a file. If it ``is_whole``, its bytes must be durable already."""
        with self._lock, upload:
            if (name := upload.file) is not None:
                self._disown(upload.user, name)
                if is_whole:
                    durable.sync(self._path(upload.user, name).parent)
                    self._unmark(upload.user, name)

    def rename(self, user: str, old: str, new: str, *, replace: bool) -> None:
        """Renaming a file that is not open is its user's word that it is whole."""
        with self._lock:
            source, target = self._path(user, old), self._path(user, new)
            source.stat()
            if not replace and target.exists():
                raise OSError(errno.EEXIST, "a file of that name is there already")
            upload = self._open.get((user, old))
            if upload:
                self._mark(user, new).touch()
                durable.sync(self._mark(user, new).parent)
            durable.move(source, target)
            if old != new:
                self._disown(user, new)
                self._unmark(user, old)
            if upload:
                self._open[user, new] = self._open.pop((user, old))
                upload.file = new
            else:
                self._unmark(user, new)

    def remove(self, user: str, name: str) -> None:
        with self._lock:
            self._path(user, name).unlink()
            self._disown(user, name)
            self._unmark(user, name)

    def arrivals(self, user: str, now: float) -> list[Arrival]:
        """Return the files that can be taken, at a time of the monotonic clock.

        A file is first left alone for a moment, since many clients look at it after closing it.
        """
        before = self._still.get(user, {})
        with self._lock, os.scandir(self._homes.folder(user, Folder.TRANSFER)) as entries:
            found = [
                (entry.name, (seen := entry.stat()).st_ctime_ns, seen.st_size)
                for entry in entries
                if entry.is_file(follow_symlinks=False) and self._is_whole(user, entry.name)
            ]
        still = self._still[user] = {state: before.get(state, now) for state in found}
        return [
            Arrival(changed, user, name)
            for (name, changed, _), since in still.items()
            if now - since >= self._settle_time
        ]

    def hand_over(self, arrival: Arrival, take: Callable[[Path], None]) -> None:
        """Call ``take``, which must move the file away, unless it has changed meanwhile."""
        with self._lock:
            path = self._path(arrival.user, arrival.name)
            is_same = path.exists() and path.stat().st_ctime_ns == arrival.changed
            if is_same and self._is_whole(arrival.user, arrival.name):
                take(path)

    def _is_whole(self, user: str, name: str) -> bool:
        return not name.endswith(UNFINISHED) and not self._mark(user, name).exists()

    def _path(self, user: str, name: str) -> Path:
        return self._homes.folder(user, Folder.TRANSFER) / name

    def _mark(self, user: str, name: str) -> Path:
        return self._homes.work / "uploads" / user / name

    def _unmark(self, user: str, name: str) -> None:
        if (mark := self._mark(user, name)).exists():
            mark.unlink()
            durable.sync(mark.parent)

    def _disown(self, user: str, name: str) -> None:
        if upload := self._open.pop((user, name), None):
            upload.file = None
