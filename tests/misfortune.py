"""A disk with bad sectors or no room, and a clock that is wrong, beneath the real folder store."""

import datetime
import errno
import os
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from sirf_core import durability
from sirf_core.aid import status_rows
from sirf_core.model import times

YEAR = 365 * 86400


@contextmanager
def unreadable(paths, *, on="open"):
    """Give EIO on opening these files, or with ``on="read"`` on reading them."""
    real_open, real_read = os.open, os.pread

    def fail(path):
        if path in paths:
            raise OSError(errno.EIO, os.strerror(errno.EIO), path)

    def opening(path, *args, **options):
        fail(path)
        return real_open(path, *args, **options)

    def reading(fd, *args):
        fail(os.readlink(f"/proc/self/fd/{fd}"))
        return real_read(fd, *args)

    with mock.patch("os.open", opening) if on == "open" else mock.patch("os.pread", reading):
        yield


@contextmanager
def nearly_full(folder, free):
    """Give ENOSPC once a folder has grown by ``free`` bytes. Nothing foretells it, as under a
    quota or beside another program that fills the disk."""

    def used():
        return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())

    real, limit = durability.write_all, used() + free

    def write_all(fd, pieces):
        is_inside = os.readlink(f"/proc/self/fd/{fd}").startswith(f"{folder}/")
        for piece in pieces:
            if is_inside and used() + len(piece) > limit:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            real(fd, [piece])

    with mock.patch.object(durability, "write_all", write_all):
        yield


@contextmanager
def clock_off_by(seconds):
    real, real_ns = time.time, time.time_ns

    class Skewed(datetime.datetime):
        @classmethod
        def now(cls, tz=None):
            return cls.fromtimestamp(time.time(), tz)

    with (
        mock.patch("time.time", lambda: real() + seconds),
        mock.patch("time.time_ns", lambda: real_ns() + int(seconds * 10**9)),
        mock.patch.object(times, "datetime", Skewed),
        mock.patch.object(status_rows, "datetime", Skewed),
    ):
        yield
