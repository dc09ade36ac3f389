"""A volume that some LTFS implementation has mounted: its attributes, and what its errors mean."""

from __future__ import annotations

import errno
import os
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from sirf_core.errors import Damaged, Full, SirfError, Unreachable, from_os_error
from sirf_core.store import Cartridge, MediaHealth
from sirf_ltfs import media_health
from sirf_ltfs.conventions import PARTS
from sirf_ltfs.recognise import attribute


class MountedVolume:
    """Every path is opened from one descriptor of the root, so that nothing reaches the local
    disk if the mount goes away."""

    def __init__(self, path: str) -> None:
        self.path = path
        with self.errors(""):
            self.root = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self.close = weakref.finalize(self, os.close, self.root)  # or else it cannot be unmounted
        self.block = max(4096, self.number("volumeBlocksize") or 0)

    def ask(self, name: str, fd: int | None = None) -> str:
        """Return a virtual attribute of the root or a file, or nothing if this LTFS has none."""
        try:
            return attribute(self.root if fd is None else fd, name)
        except OSError as error:
            raise failure(error, f"{self.path} does not give ltfs.{name}") from error

    def number(self, name: str, fd: int | None = None) -> int | None:
        stated = self.ask(name, fd)
        return int(stated) if stated.isascii() and stated.isdecimal() else None

    def position(self, fd: int) -> tuple[int, int, int] | None:
        partition, block = self.ask("partition", fd), self.number("startblock", fd)
        if not partition or block is None:
            return None
        # Inode numbers are handed out upward, so they order the files that share a record.
        return ord(partition[0]), block, os.fstat(fd).st_ino

    def lock_state(self) -> MediaHealth:
        return media_health.of_lock_state(self.ask("volumeLockState"))

    def cartridge(self) -> Cartridge:
        return Cartridge(
            volume=self.ask("volumeUUID").lower(),
            serial=self.ask("volumeSerial"),
            name=self.ask("volumeName"),
            generation=self.number("indexGeneration") or 0,
            block_size=self.block,
            health=media_health.of_attributes(self._ask_the_drive),
        )

    def _ask_the_drive(self, name: str) -> str:
        """A drive that will not give its statistics may still give the files."""
        try:
            return self.ask(name)
        except Unreachable:
            if name == "volumeLockState":
                raise
            return ""

    def require_no_write_error(self) -> None:
        if self.lock_state().write_error:
            raise Damaged(f"{self.path}: {media_health.AFTER_A_WRITE_ERROR}")

    def _await_the_reason(self, is_read_only: bool) -> None:
        """After a write error LTFS turns read-only at once, but says why only when it has saved
        its index."""
        for pause in (0.05, 0.2, 1, 4, 0) if is_read_only else (0,):
            self.require_no_write_error()
            if not pause or self.lock_state().lock or os.fstatvfs(self.root).f_flag & os.ST_RDONLY:
                return
            time.sleep(pause)

    @contextmanager
    def errors(self, name: str, *, writing: bool = False) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if writing and error.errno in (errno.EIO, errno.EROFS):
                self._await_the_reason(error.errno == errno.EROFS)
            subject = f"{self.path}/{name.removeprefix(f'{PARTS}/')}".rstrip("/")
            raise failure(error, subject) from error


def failure(error: OSError, subject: str) -> SirfError:
    if error.errno == errno.ENOSPC:
        return Full(f"{subject}: the tape is full; go on with another tape")
    if error.errno == errno.ELOOP:
        return Damaged(f"{subject} is a link, not a stored object")
    if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
        return Unreachable(
            f"{subject}: the LTFS process has ended; unmount it, run ltfsck on the cartridge "
            "(sirf tape check on an image), and mount the tape again"
        )
    return from_os_error(error, subject)
