"""Giving what is restored its time and mode, and noticing when the disk does not keep them."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Iterator
from enum import Enum
from typing import Any

from sirf_core.model.entry import Entry
from sirf_core.units import count

_SHOWN = 5
_COARSEST_STEP = 2 * 10**9  # that of FAT
# How a file system says that it has no such thing, or no room for such a value.
_CANNOT = (
    *(errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.ENOSYS),
    *(errno.EINVAL, errno.EOVERFLOW, errno.ERANGE),
)


class _Loss(Enum):
    TIME = "cannot hold the modification time"
    PRECISION = "has rounded the modification time"
    MODE = "cannot hold the mode"


class Attributes:
    """Keeps a count of what was not kept, and the first few names."""

    def __init__(self) -> None:
        self._losses: dict[_Loss, tuple[int, list[str]]] = {}

    def set_on(self, fd: int, entry: Entry, mask: int) -> None:
        """Stamp an open file or folder. Of its mode, only the bits of ``mask`` are set."""
        if entry.mode is not None:
            _attempt(os.fchmod, fd, entry.mode & mask)
        if entry.mtime_ns is not None:
            _attempt(os.utime, fd, ns=(entry.mtime_ns, entry.mtime_ns))
        # Most file systems put the nearest value that they have, and report success.
        seen = os.fstat(fd)
        if entry.mode is not None and stat.S_IMODE(seen.st_mode) != entry.mode & mask:
            self._note(_Loss.MODE, 1, [entry.name])
        self._compare_time(entry, seen)

    def set_on_link(self, folder: int, last: bytes, entry: Entry) -> None:
        if entry.mtime_ns is not None:
            _attempt(os.utime, last, ns=(entry.mtime_ns,) * 2, dir_fd=folder, follow_symlinks=False)
            self._compare_time(entry, os.lstat(last, dir_fd=folder))

    def _compare_time(self, entry: Entry, seen: os.stat_result) -> None:
        if entry.mtime_ns is not None and (error := abs(seen.st_mtime_ns - entry.mtime_ns)):
            self._note(_Loss.PRECISION if error < _COARSEST_STEP else _Loss.TIME, 1, [entry.name])

    def _note(self, loss: _Loss, number: int, names: list[str]) -> None:
        before, known = self._losses.get(loss, (0, []))
        self._losses[loss] = before + number, sorted(known + names)[:_SHOWN]

    def take(self, other: Attributes) -> None:
        for loss, (number, names) in other._losses.items():
            self._note(loss, number, names)

    def notes(self, folder: str) -> Iterator[str]:
        for loss in filter(self._losses.__contains__, _Loss):
            number, names = self._losses[loss]
            more = f" and {number - len(names):,} more" if number > len(names) else ""
            yield (
                f"the file system of {folder} {loss.value} of {count(number, 'name')}, which "
                f"sirf ls --json still gives: {', '.join(names)}{more}"
            )


def _attempt(change: Any, *arguments: Any, **options: Any) -> None:
    try:
        change(*arguments, **options)
    except OverflowError:
        pass
    except OSError as error:
        if error.errno not in _CANNOT:
            raise
