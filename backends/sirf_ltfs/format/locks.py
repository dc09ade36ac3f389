"""Keeps the users of a directory image out of each other's way. Locks end with their process."""

from __future__ import annotations

import errno
import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sirf_core import durability
from sirf_core.errors import Conflict
from sirf_ltfs.format.tape import os_errors

WRITER, MOUNT = ".writer-lock", ".mount-lock"

_log = logging.getLogger("sirf")


@contextmanager
def layout(image: str, *, exclusive: bool) -> Iterator[None]:
    """Held by readers while they read an index, and by the writer while it overwrites one."""
    with os_errors(image), durability.folder_fd(image) as fd:
        # Where a folder cannot be locked, a reader that meets a half-written index is told so.
        with suppress(OSError):
            fcntl.flock(fd, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
        yield


@contextmanager
def writing(image: str, *, wait: bool) -> Iterator[None]:
    """Be the image's one writer. A mount is never waited for, since it may last for days."""
    await_unmount(image)
    for point, (source, writable) in mounts().items():
        real = os.path.realpath(image)
        if writable and source in (real, os.path.dirname(real)) and _is_alive(point):
            point += real.removeprefix(source)
            raise Conflict(
                f"{image} is mounted at {point}; write to ltfs:{point}, or unmount it first"
            )
    with _lock_file(image, WRITER) as fd:
        if not _try(fd, fcntl.LOCK_EX):
            if not wait:
                raise Conflict(f"another program is writing to {image}; try again when it is done")
            _log.warning("waiting for another writer of %s", image)
            fcntl.flock(fd, fcntl.LOCK_EX)
        yield


def is_being_written(image: str) -> bool:
    with suppress(OSError), _existing(image, WRITER) as fd:
        return not _try(fd, fcntl.LOCK_SH)
    return False


@contextmanager
def mounted(image: str, point: str) -> Iterator[None]:
    """Held by a mount from when it appears until its last index is written."""
    with _lock_file(image, MOUNT) as fd:
        os.ftruncate(fd, 0)
        os.write(fd, os.fsencode(point))
        fcntl.flock(fd, fcntl.LOCK_EX)
        yield


def await_unmount(image: str) -> None:
    """Wait for a mount that has been unmounted, but has yet to write its last index."""
    with suppress(OSError), _existing(image, MOUNT) as fd:
        turns = 0
        while not _try(fd, fcntl.LOCK_SH):
            point = os.fsdecode(os.pread(fd, 8192, 0))
            if point in mounts():
                return
            turns += 1
            if turns == 200:
                _log.warning("waiting for the mount of %s at %s to end", image, point)
            time.sleep(0.01)


def mounts() -> dict[str, tuple[str, bool]]:
    """Return, by mount point, what each LTFS mount was made from and whether it is writable."""
    return {
        point: (source.removeprefix("ltfs:"), writable)
        for point, kind, source, writable in durability.mount_table()
        if kind.startswith("fuse") and source.startswith("ltfs:")
    }


@contextmanager
def _lock_file(image: str, name: str) -> Iterator[int]:
    # A file, not the folder itself: NFS locks only what is open for writing.
    with os_errors(image):
        fd = os.open(f"{image}/{name}", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        yield fd
    finally:
        os.close(fd)


@contextmanager
def _existing(image: str, name: str) -> Iterator[int]:
    fd = os.open(f"{image}/{name}", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        yield fd
    finally:
        os.close(fd)


def _is_alive(point: str) -> bool:
    try:
        os.statvfs(point)
    except OSError as error:
        return error.errno != errno.ENOTCONN
    return True


def _try(fd: int, kind: int) -> bool:
    try:
        fcntl.flock(fd, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
