"""Files that get their name only once they are whole, and never take that of another."""

from __future__ import annotations

import errno
import os
from contextlib import suppress

from sirf_core import durability

_NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK)


def link_new(folder: int, part: bytes, last: bytes) -> None:
    """Give a file its name, unless something has taken that name meanwhile."""
    try:
        os.link(part, last, src_dir_fd=folder, dst_dir_fd=folder)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS or os.access(last, os.F_OK, dir_fd=folder):
            raise
        os.rename(part, last, src_dir_fd=folder, dst_dir_fd=folder)


class WholeFile:
    """Nothing is left of it unless it is published.

    Where the file system allows, it has no name until then, so that holds after a kill too.
    """

    def __init__(self, path: str) -> None:
        folder, self._last = os.path.split(os.fsencode(path))
        durability.make_folders(os.path.abspath(os.fsdecode(folder)))
        self._folder = os.open(folder or b".", os.O_RDONLY | os.O_DIRECTORY)
        self._part: bytes | None = None
        try:
            self.file = os.fdopen(self._create(), "wb", buffering=1 << 18)
        except BaseException:
            os.close(self._folder)
            raise

    def _create(self) -> int:
        if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
            with suppress(OSError):
                return os.open(".", os.O_WRONLY | os.O_TMPFILE, 0o666, dir_fd=self._folder)
        self._part = b".sirf-part-" + os.urandom(8).hex().encode()
        return os.open(self._part, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self._folder)

    def publish(self) -> None:
        """Give it its name. On return that and its bytes are durable."""
        self.file.flush()
        os.fsync(fd := self.file.fileno())
        if self._part is None:
            os.link(f"/proc/self/fd/{fd}", self._last, dst_dir_fd=self._folder)
            os.fsync(fd)  # for its count of links
        else:
            self.file.close()  # some network disks rename no open file
            link_new(self._folder, self._part, self._last)
            self._drop_part()
        os.fsync(self._folder)

    def _drop_part(self) -> None:
        if self._part is not None:
            with suppress(FileNotFoundError):
                os.unlink(self._part, dir_fd=self._folder)

    def close(self) -> None:
        try:
            with suppress(OSError):  # only bytes that nobody will read are still unwritten
                self.file.close()
            self._drop_part()
        finally:
            os.close(self._folder)
