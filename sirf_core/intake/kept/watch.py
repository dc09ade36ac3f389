"""Knowing that nobody else has committed, without listing the log or reading the catalog."""

from __future__ import annotations

import os
from contextlib import suppress

from sirf_core.catalog.sealed import read_head
from sirf_core.container import layout
from sirf_core.container.description import Description
from sirf_core.container.opening import first_line
from sirf_core.errors import Damaged, NotFound, Offline
from sirf_core.store import Stat, Store

_COARSEST_TICK = 2 * 10**9


class LogWatch:
    """Goes by the times of the log's folder. Where there is none, anything may have changed."""

    def __init__(self, store: Store) -> None:
        able = store.capabilities
        is_plain_folder = able.local and able.locks and not able.sequential and store.local_path
        self._folder = f"{store.local_path}/{layout.LOG}" if is_plain_folder else None
        self._seen: tuple[int, ...] | None = None

    def note(self, next_commit: int) -> None:
        """Remember the log as it is. The store must be locked, and every record applied.

        A record that came within the same tick of the file system's clock would leave the time as
        it is. So the time is set back, by an amount that another watcher would not choose.
        """
        self._seen = None
        if self._folder:
            with suppress(OSError):
                seen = os.stat(self._folder)
                earlier = seen.st_mtime_ns - _COARSEST_TICK * (1 + next_commit % 128)
                os.utime(self._folder, ns=(seen.st_atime_ns, earlier))
                if (looks := _looks(self._folder))[0] < seen.st_mtime_ns:
                    self._seen = looks

    def is_unchanged(self) -> bool:
        with suppress(OSError):
            if self._folder and self._seen:
                return _looks(self._folder) == self._seen
        return False


def catalog_looks(store: Store, key: str) -> Stat | None:
    """Return what changes when the stored catalog does, or None if it cannot be found."""
    try:
        return store.stat(key)
    except (NotFound, Damaged, Offline):
        return None


def catalog_heads(store: Store, key: str) -> set[str] | None:
    """Return the last commits that the stored catalog names, or None if it cannot be read."""
    try:
        return Description(read_head(first_line(store, key))).last_commits
    except (NotFound, Damaged, Offline):
        return None


def _looks(folder: str) -> tuple[int, ...]:
    fd = os.open(folder, os.O_RDONLY)  # opening makes NFS ask its server
    try:
        seen = os.fstat(fd)
    finally:
        os.close(fd)
    return seen.st_mtime_ns, seen.st_ctime_ns, seen.st_dev, seen.st_ino
