"""What ``add`` needs from any source of material. A source is only ever read."""

from __future__ import annotations

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sirf_core.container.entry_map import EntryMap
from sirf_core.model.entry import Entry
from sirf_core.results import Problem, Result
from sirf_core.store import Readable
from sirf_core.streams import chunks_to


class Changed(Problem):
    """A file changed while it was being read."""


class Opened:
    """One file being read."""

    def __init__(self, stream: Readable) -> None:
        self._stream = stream

    def read(self, size: int, /) -> bytes:
        try:
            return self._stream.read(size)
        except OSError as error:
            raise unreadable(error) from error

    def confirm(self, size: int) -> None:
        """Raise ``Changed`` unless the ``size`` bytes just read are one state of the file."""

    def close(self) -> None:
        pass


class Source(ABC):
    parallel = False
    """It can be pickled, and its files can be opened at the same time."""
    rereadable = True
    tops: list[str]
    """The names under which all its entries lie."""

    @abstractmethod
    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        """Yield an entry, as yet without identifiers, for each file, folder and link.

        What is left out is reported in ``result``. ``avoid`` is the container's own path.
        """

    @abstractmethod
    def open(self, entry: Entry) -> Opened:
        """Open a file, and set the entry's size, times and mode to those it has now."""

    def overlooks(self, name: str, is_folder: bool) -> bool:
        """Say whether ``walk`` would pass over a name, so that its absence says nothing."""
        return False

    def in_order(self, entries: EntryMap) -> Iterable[Entry]:
        """Return files that ``walk`` gave in the order that they are best read in."""
        return entries

    @contextmanager
    def local_path(self, entry: Entry) -> Iterator[str]:
        """Yield the path of a file with the entry's bytes, for tools that need one."""
        import tempfile

        opened = self.open(entry)
        extension = "".join(filter(str.isalnum, posixpath.splitext(entry.name)[1]))[-16:]
        suffix = extension and f".{extension}"
        with tempfile.NamedTemporaryFile(suffix=suffix) as copy:
            try:
                chunks_to(copy, opened)
            finally:
                opened.close()
            copy.flush()
            yield copy.name

    def close(self) -> None:  # noqa: B027
        pass


class StreamSource(Source):
    rereadable = False

    def __init__(self, stream: Readable, name: str) -> None:
        self._stream: Readable | None = stream
        self.tops = [name]

    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        yield found(self.tops[0])

    def open(self, entry: Entry) -> Opened:
        stream, self._stream = self._stream, None
        if stream is None:
            raise Problem("failed", "the transfer broke off, and a stream cannot be read twice")
        return Opened(stream)


def found(name: str, **fields: Any) -> Entry:
    return Entry(version_id="", logical_id="", name=name, **fields)


def unreadable(error: Exception) -> Problem:
    return Problem("failed", f"it cannot be read: {getattr(error, 'strerror', None) or error}")
