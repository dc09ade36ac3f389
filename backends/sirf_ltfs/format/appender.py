"""Writes to one partition of a directory image, so that a crash never leaves half a commit.

The end-of-data file stays where it is while records are added past it, where no reader looks.
Once they are durable, one rename moves it behind them.
"""

from __future__ import annotations

import os
import re
from contextlib import suppress

from sirf_core import durability
from sirf_core.errors import Conflict
from sirf_ltfs.format.directory import DirectoryTape

_NEW = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_FEW = 32
"""Up to this many files are synced one by one, rather than wait for the whole file system."""


class Appender:
    """Raises ``OSError``. The tape's ``end`` runs ahead, so that what was written can be read."""

    def __init__(self, tape: DirectoryTape, number: int, block_size: int) -> None:
        self._tape, self._number, self._block_size = tape, number, block_size
        self._published = self.end
        self._record: int | None = None
        self._filled = 0
        self._folder = os.open(tape.path, os.O_RDONLY | os.O_DIRECTORY)

    @property
    def end(self) -> int:
        return self._tape.partitions[self._number].end

    def _move(self, end: int) -> None:
        self._tape.partitions[self._number].end = end

    def _name(self, block: int, kind: str) -> str:
        return self._tape.name(self._number, block, kind)

    @property
    def position(self) -> tuple[int, int]:
        """The record and the offset in it at which the next byte will lie."""
        return (self.end, 0) if self._record is None else (self.end - 1, self._filled)

    def write(self, data: bytes) -> None:
        """Add bytes to the open record and, as each one fills, to new ones."""
        rest = memoryview(data)
        while rest:
            if self._record is None:
                self._record, self._filled = self._create("R"), 0
            done = os.write(self._record, rest[: self._block_size - self._filled])
            self._filled += done
            rest = rest[done:]
            if self._filled == self._block_size:
                # Starting write-back now leaves the commit little to wait for.
                durability.drop_cache(self._record)
                self.end_record()

    def end_record(self) -> None:
        record, self._record = self._record, None
        if record is not None:
            os.close(record)

    def mark(self) -> None:
        self.end_record()
        os.close(self._create("F"))

    def _create(self, kind: str) -> int:
        try:
            fd = os.open(self._name(self.end, kind), _NEW, 0o666)
        except FileExistsError as error:
            raise self._intruder() from error
        self._move(self.end + 1)
        return fd

    def rewind(self, position: tuple[int, int]) -> None:
        """Take back what was written since ``position``, but nothing that was published."""
        block, offset = max(position, (self._published, 0))
        self.end_record()
        self._tape.close()
        # The marker is the one witness of whether an interrupted ``publish`` took effect.
        if not os.path.lexists(self._name(self._published, "E")):
            return
        if offset:
            os.truncate(self._name(block, "R"), offset)
            block += 1
        self._remove(range(block, self.end + 1))
        self._move(block)

    def _remove(self, blocks: range | list[int], kinds: str = "RF") -> None:
        for block in reversed(blocks):
            for kind in kinds:
                with suppress(FileNotFoundError):
                    os.unlink(self._name(block, kind))

    def flush(self) -> None:
        """Make everything written durable. It is not yet part of the tape."""
        self.end_record()
        blocks = range(self._published, self.end)
        if len(blocks) > _FEW and durability.can_sync_at_once(self._tape.path):
            durability.sync_file_system(self._folder)
            return
        for block in blocks:
            kind = "F" if os.path.lexists(self._name(block, "F")) else "R"
            fd = os.open(self._name(block, kind), os.O_RDONLY)
            try:
                os.fsync(fd)
            finally:
                os.close(fd)
        os.fsync(self._folder)

    def publish(self) -> None:
        """Make what was flushed part of the tape, all at once and durably."""
        try:
            os.rename(self._name(self._published, "E"), self._name(self.end, "E"))
        except FileNotFoundError as error:
            raise self._intruder() from error
        self._published = self.end
        os.fsync(self._folder)

    def truncate(self, block: int) -> None:
        """Discard everything from ``block`` on, as writing there does on a tape."""
        discarded = range(block, self.end)
        self._tape.close()
        self._move(block)
        self.publish()
        self._remove(discarded)

    def mend(self, *, keep: bool, at_least: int = 0) -> range:
        """Leave one end of data, not before ``at_least``, and deal with what lies past it.

        With ``keep`` those records become the first that this appender wrote, and their positions
        are returned. Their filemarks go, so that no unpublished index is ever taken for one.
        """
        partition = self._tape.partitions[self._number]
        beyond, partition.beyond = partition.beyond, []
        if not partition.ended or at_least > self.end:
            self._published = max(at_least, self.end)
            marker = self._name(self._published, "E")
            with suppress(FileExistsError):
                os.close(os.open(marker, _NEW, 0o666))
            for name in os.listdir(self._tape.path):
                path = f"{self._tape.path}/{name}"
                if re.fullmatch(rf"{self._number}_\d+_E", name) and path != marker:
                    os.unlink(path)
            self._move(self._published)
            partition.ended = True
            beyond = [block for block in beyond if block >= self.end]
        self._remove(beyond, "F" if keep else "RF")
        for block in beyond:
            with suppress(FileNotFoundError):
                if os.lstat(self._name(block, "R")).st_size:
                    os.rename(self._name(block, "R"), self._name(self.end, "R"))
                    self._move(self.end + 1)
                else:
                    os.unlink(self._name(block, "R"))
        return range(self._published, self.end)

    def _intruder(self) -> Conflict:
        return Conflict(
            f"another program is writing to {self._tape.path}; stop it, then run sirf tape check"
        )

    def close(self) -> None:
        try:
            self.end_record()
        finally:
            os.close(self._folder)
