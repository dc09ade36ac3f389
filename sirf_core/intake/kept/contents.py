"""The entries of a container that is kept open, arranged so that no lookup reads them all.

They are read from the store's catalog and records, and never from the index on this machine, so
an erasure may rest on them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

from sirf_core.catalog import compact
from sirf_core.container.contents import Contents
from sirf_core.intake.kept import stamp_index
from sirf_core.intake.kept.scratch_db import ScratchDb, as_key
from sirf_core.model.entry import Entry, terms
from sirf_core.model.merging import merge
from sirf_core.spill import Keys

_SCHEMA = """
CREATE TABLE entries (number INTEGER PRIMARY KEY, id BLOB UNIQUE, line BLOB);
CREATE TABLE terms (term BLOB, number INTEGER, PRIMARY KEY (term, number)) WITHOUT ROWID
"""
_AT_ONCE = 500
_BEYOND = b"\xff"
"""No UTF-8 has this byte, so it sorts after whatever may follow a prefix."""

Bookmark = tuple[bytes, int]


class KeptContents(Contents):
    def __init__(self, stored: Contents) -> None:
        """Take a copy of all that ``stored`` holds. The caller still closes that."""
        super().__init__()
        self._db, self._size = ScratchDb(f"{_SCHEMA}; {stamp_index.SCHEMA}"), 0
        self.stamps = stamp_index.KeptStamps(self._db, self, self._settle)
        self._unwritten: dict[str, Entry] = {}
        self.sightings, stored.sightings = stored.sightings, {}
        rest = iter(stored)
        while some := list(islice(rest, _AT_ONCE)):
            self._write([(self._next_number(), entry) for entry in some])

    def put(self, entry: Entry, *, new: bool = False) -> None:
        earlier = self._unwritten.get(entry.version_id)
        self._unwritten[entry.version_id] = merge(earlier, entry) if earlier else entry
        if len(self._unwritten) >= _AT_ONCE:
            self._settle()

    def _settle(self) -> None:
        """Merge in what has been put. Doing many at once spares most of the statements."""
        if not self._unwritten:
            return
        rows = self._among("number, line FROM entries WHERE id", map(as_key, self._unwritten))
        numbered, fresh = [], dict(self._unwritten)
        for number, line in rows:
            known = compact.decode_entry(line)
            if (merged := merge(known, fresh.pop(known.version_id))) != known:
                numbered.append((number, merged))
        self._write([*numbered, *((self._next_number(), entry) for entry in fresh.values())])
        self._unwritten = {}

    @property
    def size(self) -> int:
        self._settle()
        return self._size

    def _next_number(self) -> int:
        self._size += 1
        return self._size

    def _write(self, numbered: Sequence[tuple[int, Entry]]) -> None:
        rows = [(n, as_key(entry.version_id), compact.encode(entry)) for n, entry in numbered]
        self._db.insert("OR REPLACE INTO entries", rows)
        self.stamps.note(numbered)
        # A term that an entry no longer has may stay, since a search may find too much.
        pointers = [
            (as_key(term), number)
            for number, entry in numbered
            for term in {*terms(entry), *entry.digests.values()}
        ]
        self._db.insert("OR IGNORE INTO terms", pointers)

    def _among(self, query: str, values: Iterable[object]) -> Iterator[tuple[int, bytes]]:
        rest = iter(values)
        while some := list(islice(rest, _AT_ONCE)):
            yield from self._db.run(f"SELECT {query} IN ({','.join('?' * len(some))})", *some)

    def _merged(self, starting: Sequence[str] | None, whole: Sequence[str]) -> Iterator[Entry]:
        self._settle()
        if starting is None:
            return self._at(range(1, self._size + 1))
        rows = list(self._among("number, term FROM terms WHERE term", map(as_key, whole)))
        for start in map(as_key, starting):
            query = "SELECT number, NULL FROM terms WHERE term >= ? AND term < ?"
            rows += self._db.run(query, start, start + _BEYOND)
        return self._at(sorted({number for number, _ in rows}))

    def _at(self, numbers: Iterable[int]) -> Iterator[Entry]:
        rows = self._among("number, line FROM entries WHERE number", numbers)
        return (compact.decode_entry(line) for _, line in rows)

    def page(self, start: str, after: Bookmark | None) -> tuple[list[Entry], Bookmark | None]:
        """Return some of the entries whose names start so, in name order, and where to go on."""
        self._settle()
        rows = self._db.run(
            "SELECT term, number, line FROM terms JOIN entries USING (number) "
            "WHERE (term, number) > (?, ?) AND term < ? ORDER BY term, number LIMIT ?",
            *(after or (as_key(start), 0)),
            as_key(start) + _BEYOND,
            _AT_ONCE,
        )
        found = ((term, compact.decode_entry(line)) for term, _, line in rows)
        named = [self._as_known(entry) for term, entry in found if as_key(entry.name) == term]
        return named, rows[-1][:2] if len(rows) == _AT_ONCE else None

    def records_after(self, number: int) -> list[tuple[int, Entry]]:
        """Return some commit records that came to be known after the one with a number."""
        self._settle()
        rows = self._db.run(
            "SELECT number, line FROM terms JOIN entries USING (number) "
            "WHERE term = ? AND number > ? ORDER BY number LIMIT ?",
            b"log",
            number,
            _AT_ONCE,
        )
        return [(number, compact.decode_entry(line)) for number, line in rows]

    def _as_known(self, entry: Entry) -> Entry:
        return self._as_sighted(self.checks.applied_to(entry) if self.checks else entry)

    @property
    def changed(self) -> int:
        return self.size

    def changes(self) -> Iterator[Entry]:
        return self._merged(None, ())

    def differences(self, checks_known: int = 0) -> Iterator[Entry]:
        return iter(self)

    def version_ids(self) -> Collection[str]:
        return Keys(entry.version_id for entry in self)

    def close(self) -> None:
        self._db.close()
