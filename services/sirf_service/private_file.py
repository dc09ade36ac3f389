"""Changing a small file that only its owner may read."""

from __future__ import annotations

import fcntl
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sirf_core.errors import from_os_error


@contextmanager
def rewriting(path: str | os.PathLike[str]) -> Iterator[Callable[[bytes], None]]:
    """Keep other writers waiting, and yield a function that replaces the file durably.

    A reader finds all of the old file or all of the new. The file keeps its owner, so that a
    service can still read it after root has changed it, and a symbolic link to it stays a link.
    """
    target = os.path.realpath(path)
    try:
        folder = os.open(os.path.dirname(target), os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)  # a lock on the file would not outlive its rename
            yield lambda data: _replace(target, folder, data)
        finally:
            os.close(folder)
    except OSError as error:
        raise from_os_error(error, str(path)) from error


def _replace(target: str, folder: int, data: bytes) -> None:
    parent, name = os.path.split(target)
    fd, temporary = tempfile.mkstemp(".part", f"{name}.", parent)
    try:
        with open(fd, "wb") as file:
            with suppress(FileNotFoundError):
                if (old := os.stat(target)).st_uid != os.geteuid():
                    os.fchown(fd, old.st_uid, old.st_gid)
            file.write(data)
            file.flush()
            os.fsync(fd)
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    os.fsync(folder)
