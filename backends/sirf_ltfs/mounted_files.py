"""Reading a mounted volume, and telling a damaged record from a failing drive."""

from __future__ import annotations

import errno
import os
import stat
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice

import xattr

from sirf_core import durability
from sirf_core.errors import Damaged, NotFound, SirfError, Unreachable
from sirf_core.model import names
from sirf_core.store import Cartridge, PlainFile, PlainFiles, Reader
from sirf_ltfs.conventions import identity
from sirf_ltfs.format import digests
from sirf_ltfs.format.index import HASH
from sirf_ltfs.mounted_volume import MountedVolume, failure
from sirf_ltfs.recognise import USER

_Spot = tuple[str, int]
"""A file, and a place in it."""
_TRIAL_READS = 6


class MountedFiles(PlainFiles):
    def __init__(self, volume: MountedVolume, start: str) -> None:
        self._volume, self.start = volume, start
        self._good: deque[_Spot] = deque(maxlen=1024)
        self._drive_fault: str | None = None

    def cartridge(self) -> Cartridge:
        return self._volume.cartridge()

    @contextmanager
    def opened(self, name: str) -> Iterator[int]:
        with self._volume.errors(name):
            flags = os.O_RDONLY | os.O_NOFOLLOW
            try:
                fd = os.open(names.to_bytes(name or "."), flags, dir_fd=self._volume.root)
            except OSError as error:
                if not name or error.errno != errno.EIO:
                    raise
                raise self._unreadable(name) from error
            try:
                yield fd
            finally:
                os.close(fd)

    def find(self, name: str) -> PlainFile | None:
        path, root = names.to_bytes(name or "."), self._volume.root
        with suppress(NotFound), self._volume.errors(name):
            seen = os.lstat(path, dir_fd=root)
            if stat.S_ISDIR(seen.st_mode):
                return PlainFile(name=name, kind="folder", mtime_ns=seen.st_mtime_ns)
            if stat.S_ISLNK(seen.st_mode):
                target = names.from_bytes(os.readlink(path, dir_fd=root))
                return PlainFile(name=name, kind="link", mtime_ns=seen.st_mtime_ns, target=target)
            with self.opened(name) as fd:
                attributes = xattr.xattr(fd)
                hashes = (key for key in attributes.list() if key.lower().startswith(USER + HASH))
                stated = {key.removeprefix(USER): attributes.get(key) for key in hashes}
                position, uid = self._volume.position(fd), self._volume.number("fileUID", fd)
                return PlainFile(
                    name=name,
                    kind="file",
                    size=seen.st_size,
                    mtime_ns=seen.st_mtime_ns,
                    position=position,
                    identity=identity(uid or seen.st_ino, position, seen.st_size),
                    digests=digests.usable(stated),
                )
        return None

    def walk(self, folder: str = "") -> Iterator[PlainFile]:
        waiting = self._within(folder)
        while waiting:
            if found := self.find(waiting.pop()):
                yield found
                waiting += self._within(found.name) if found.kind == "folder" else ()

    def _within(self, folder: str) -> list[str]:
        with self.opened(folder) as fd:
            found = sorted(map(names.from_os, os.listdir(fd)), reverse=True)
        return [f"{folder}/{name}" if folder else name for name in found]

    def open(
        self, name: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        with self.opened(name) as fd:
            if stat.S_ISDIR(os.fstat(fd).st_mode):
                raise NotFound(f"{self._volume.path}/{name} is a folder, not a stored object")
            if fresh:
                durability.drop_cache(fd, offset, length or 0)
            return _TapeReader(self, os.dup(fd), name, offset, length)

    def read(self, fd: int, name: str, offset: int, size: int) -> bytes:
        """Raises ``Damaged`` only for what fails twice in a drive that reads other blocks."""
        if self._drive_fault:
            raise Unreachable(self._drive_fault)
        if (data := self._try(fd, name, offset, size)) is None:
            self._require_working_drive((name, offset))
            if (data := self._try(fd, name, offset, size)) is None:
                raise self._unreadable(name)
        if data:
            self._good.appendleft((name, offset))
        return data

    def _unreadable(self, name: str) -> Damaged:
        return Damaged(
            f"{self._volume.path}/{name} has a record that cannot be read, though the drive reads "
            "others; take it from another copy, as sirf repair does for a container"
        )

    def _try(self, fd: int, name: str, offset: int, size: int) -> bytes | None:
        try:
            return os.pread(fd, size, offset)
        except OSError as error:
            if error.errno == errno.EIO:
                return None
            raise failure(error, f"{self._volume.path}/{name}") from error

    def _require_working_drive(self, failed: _Spot) -> None:
        """LTFS keeps the last block in memory, so it takes two to show that the drive reads."""
        spots = list(islice(self._other_blocks(failed), _TRIAL_READS))
        if len(list(islice(filter(self._reads, spots), 2))) == 2:
            return
        why = "is failing: it cannot read other parts of the tape either"
        if len(spots) < 2:
            why = "may be failing: it cannot read a record, and there is too little else to try"
        self._drive_fault = (
            f"the drive at {self._volume.path} {why}, so nothing is known against the tape. Clean "
            "the drive, or try the cartridge in another"
        )
        raise Unreachable(self._drive_fault)

    def _other_blocks(self, failed: _Spot) -> Iterator[_Spot]:
        """Yield a spot in each other block, first in those that were read last, which are near."""
        files = (file for file in self.walk() if file.size)
        untried = ((file.name, at) for file in files for at in (0, file.size - 1))
        seen: set[tuple[int | str, int]] = set()
        for name, offset in chain([failed], self._good, untried):
            with suppress(SirfError), self.opened(name) as fd:
                partition, first, _ = self._volume.position(fd) or (name, 0, 0)
                block = partition, first + offset // self._volume.block
                if seen and block not in seen:
                    yield name, offset
                seen.add(block)

    def _reads(self, spot: _Spot) -> bool:
        with self.opened(spot[0]) as fd:
            durability.drop_cache(fd)
            return bool(self._try(fd, *spot, 1))


class _TapeReader:
    def __init__(
        self, files: MountedFiles, fd: int, name: str, offset: int, length: int | None
    ) -> None:
        self._files, self._fd, self._name, self._offset = files, fd, name, offset
        self._end = None if length is None else offset + length

    def read(self, size: int, /) -> bytes:
        if self._end is not None:
            size = min(size, self._end - self._offset)
        data = self._files.read(self._fd, self._name, self._offset, size)
        self._offset += len(data)
        return data

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            with suppress(OSError):  # as when LTFS has died, which the read has said
                os.close(fd)
