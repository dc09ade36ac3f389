"""Collections of entries that move to a scratch file once they are large."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import IO

from sirf_core.catalog import compact
from sirf_core.model.entry import Entry

Ticket = Entry | int
"""What a ``Shelf`` gives for an entry: the entry itself, or its place in the scratch file."""

_WINDOW = 64 << 10


class Shelf:
    in_memory = 25_000

    def __init__(self) -> None:
        self._count = self._end = self._flushed = 0
        self._file: IO[bytes] | None = None
        self._window, self._window_start, self._last_read = b"", 0, 0

    def put(self, entry: Entry) -> Ticket:
        self._count += 1
        if self._count <= self.in_memory:
            return entry
        if self._file is None:
            import tempfile
            import weakref

            self._file = tempfile.TemporaryFile(buffering=1 << 20)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        start = self._end
        self._end += self._file.write(compact.encode(entry))
        return start << 32 | (self._end - start)

    def get(self, ticket: Ticket) -> Entry:
        return compact.decode_entry(self.line(ticket)) if isinstance(ticket, int) else ticket

    def line(self, ticket: Ticket) -> bytes:
        """Return an entry's compact form."""
        if not isinstance(ticket, int):
            return compact.encode(ticket)
        start, length = ticket >> 32, ticket & 0xFFFFFFFF
        at = start - self._window_start
        if at < 0 or at + length > len(self._window):
            assert self._file is not None
            if start >= self._flushed:
                self._file.flush()
                self._flushed = self._end
            # Most passes go through the entries in order, and then one read serves many.
            ahead = _WINDOW if 0 <= start - self._last_read < _WINDOW // 8 else 0
            self._window = os.pread(self._file.fileno(), length + ahead, start)
            self._window_start, at = start, 0
        self._last_read = start
        return self._window[at : at + length]


class EntryMap:
    """Entries by version identifier, in the order they came. Iterating yields the entries."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._shelf = Shelf()
        self.ids: dict[str, Ticket] = {}
        for entry in entries:
            self.put(entry)

    def put(self, entry: Entry) -> None:
        self.ids[entry.version_id] = self._shelf.put(entry)

    def get(self, version_id: str) -> Entry | None:
        ticket = self.ids.get(version_id)
        return None if ticket is None else self._shelf.get(ticket)

    def __getitem__(self, version_id: str) -> Entry:
        return self._shelf.get(self.ids[version_id])

    def __iter__(self) -> Iterator[Entry]:
        return map(self._shelf.get, self.ids.values())

    def __len__(self) -> int:
        return len(self.ids)

    def lines(self) -> Iterator[bytes]:
        return map(self._shelf.line, self.ids.values())
