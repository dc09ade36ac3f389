"""Collections of entries that move to a scratch file once they are large."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import compress

from sirf_core import spill
from sirf_core.catalog import compact
from sirf_core.model.entry import Entry


class Shelf:
    """Keeps entries, and gives a ticket for each: the next number from 0."""

    __slots__ = ("_entries", "_lines")

    def __init__(self) -> None:
        self._entries: list[Entry] = []
        self._lines: spill.Lines | None = None

    def put(self, entry: Entry) -> int:
        if self._lines is None:
            if (ticket := len(self._entries)) < spill.IN_MEMORY:
                self._entries.append(entry)
                return ticket
            lines = spill.Lines()
            for earlier in self._entries:
                lines.put(compact.encode(earlier))
            self._lines, self._entries = lines, []
        return self._lines.put(compact.encode(entry))

    def get(self, ticket: int) -> Entry:
        if self._lines is None:
            return self._entries[ticket]
        return compact.decode_entry(self._lines.get(ticket))

    def line(self, ticket: int) -> bytes:
        """Return an entry's compact form."""
        if self._lines is None:
            return compact.encode(self._entries[ticket])
        return self._lines.get(ticket)


class EntryMap:
    """Entries by version identifier, in the order they came. Iterating yields the entries."""

    __slots__ = ("_shelf", "_tickets", "ids")

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._shelf, self._tickets = Shelf(), spill.numbers()
        self.ids = spill.Keys()
        """Discarding an identifier takes its entry out. Only ``put`` may add one."""
        for entry in entries:
            self.put(entry)

    def put(self, entry: Entry) -> int:
        """Add or replace an entry, and return its number in ``ids``."""
        ticket, number = self._shelf.put(entry), self.ids.enter(entry.version_id)
        if number < len(self._tickets):
            self._tickets[number] = ticket
        else:
            self._tickets.append(ticket)
        return number

    def at(self, number: int) -> Entry:
        return self._shelf.get(self._tickets[number])

    def get(self, version_id: str) -> Entry | None:
        number = self.ids.number(version_id)
        return None if number is None else self._shelf.get(self._tickets[number])

    def __getitem__(self, version_id: str) -> Entry:
        if (entry := self.get(version_id)) is None:
            raise KeyError(version_id)
        return entry

    def __iter__(self) -> Iterator[Entry]:
        return map(self._shelf.get, compress(self._tickets, self.ids.present))

    def __len__(self) -> int:
        return len(self.ids)

    def numbered(self) -> Iterator[tuple[int, Entry]]:
        return zip(self.ids.numbers(), self, strict=True)

    def lines(self) -> Iterator[bytes]:
        return map(self._shelf.line, compress(self._tickets, self.ids.present))
