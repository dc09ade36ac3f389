"""A tape: two partitions of numbered records and filemarks, and the cartridge's memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from msgspec import Struct

from sirf_core.errors import from_os_error


class Partition(Struct, kw_only=True):
    """What lies where. A position below ``end`` that is in neither list has been lost."""

    runs: list[range] = []
    """The stretches of consecutive records, in order."""
    marks: list[int] = []
    """The filemarks, in order."""
    end: int = 0
    """The end of data."""
    ended: bool = True
    """Whether the end of data is marked, once."""
    beyond: list[int] = []
    """Positions past the end of data that an interrupted writer had filled."""

    def is_mark(self, block: int) -> bool:
        at = bisect_left(self.marks, block)
        return self.marks[at : at + 1] == [block]

    def gaps(self) -> Iterator[range]:
        spans = [(run.start, run.stop) for run in self.runs]
        spans += [(mark, mark + 1) for mark in self.marks]
        reached = 0
        for start, stop in [*sorted(spans), (self.end, self.end)]:
            if start > reached:
                yield range(reached, start)
            reached = stop

    def extend(self, blocks: range) -> None:
        """Note records that follow everything noted so far."""
        if self.runs and self.runs[-1].stop == blocks.start:
            blocks = range(self.runs.pop().start, blocks.stop)
        self.runs.append(blocks)


class Capacity(Struct, frozen=True, kw_only=True):
    """The two measures of an image's size, which ``room`` explains."""

    megabytes: int = 3072
    data_bytes: int | None = None


class Tape(ABC):
    """Partitions go by number here; the labels give them their letters."""

    path: str
    partitions: tuple[Partition, Partition]

    @abstractmethod
    def read(self, partition: int, block: int, start: int, size: int) -> bytes:
        """Return what a record has of a range. Raises ``Damaged`` if there is no such record."""

    @abstractmethod
    def size(self, partition: int, block: int) -> int:
        """Return a record's length. Raises ``Damaged`` if there is no such record."""

    @abstractmethod
    def attribute(self, partition: int, number: int) -> bytes | None:
        """Return an item of the cartridge's memory, header included."""

    @abstractmethod
    def capacity(self, uuid: str) -> Capacity:
        """Return the capacity that holds for the volume with this UUID."""

    @abstractmethod
    def read_only(self) -> str | None:
        """Say why the tape cannot be written, if it cannot."""

    @abstractmethod
    def changed(self, *, thorough: bool = False) -> bool:
        """Say whether anyone has committed since ``partitions`` was read, or even begun to."""

    @abstractmethod
    def close(self) -> None: ...

    def forget(self, partition: int, block: int) -> None:  # noqa: B027
        """Make the next read of a record come from the disk, unless it is the one in hand."""

    def steady(self) -> AbstractContextManager[object]:
        """Read ``partitions`` afresh, and keep writers from overwriting anything meanwhile."""
        return nullcontext()

    def stream(
        self, partition: int, blocks: Iterable[int], piece: int = 1 << 16
    ) -> Iterator[bytes]:
        """Yield the bytes of these records."""
        for block in blocks:
            start = 0
            while data := self.read(partition, block, start, piece):
                start += len(data)
                yield data


@contextmanager
def os_errors(subject: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise from_os_error(error, subject) from error
