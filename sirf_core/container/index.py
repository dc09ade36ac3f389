"""An index: the entries of one state of a catalog, in a SQLite file on this machine.

Entries are in numbered blocks. Sorted pages lead from each of an entry's ``terms`` to its block.
Every block and page has a checksum, and a page names the next, so that even the absence of a term
is proven. The file is never changed once it is written.
"""

from __future__ import annotations

import os
import re
import sqlite3
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Protocol
from urllib.parse import quote

import msgspec

from sirf_core._version import __version__
from sirf_core.catalog import compact
from sirf_core.container.cache import CacheFolder, checked, checksummed
from sirf_core.errors import Unreachable
from sirf_core.model.entry import Entry, terms

_FILE = "entries.sqlite"
_PER_BLOCK, _PER_PAGE = 64, 256
_ABOUT = -1
# A release that changes an entry's fields must not read another's index.
_LAYOUT = f"1 {__version__} {Entry.__struct_fields__}"
_LIKE_A_DIGEST = re.compile("[0-9a-f]{16,}")
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
CREATE TABLE blocks (number INTEGER PRIMARY KEY, data BLOB);
CREATE TABLE pages (first BLOB PRIMARY KEY, data BLOB);
CREATE TEMP TABLE pointers (pointer BLOB);
"""


class Unusable(Exception):
    """The index is absent, damaged, or from another release."""


class Source(Protocol):
    def find(self, starting: Sequence[str] | None, whole: Sequence[str]) -> Iterator[Entry]: ...

    def close(self) -> None: ...


class _About(msgspec.Struct):
    layout: str
    head: bytes
    blocks: int


class _Page(msgspec.Struct):
    pointers: list[bytes]
    """Each is a term, a zero byte, and a block's number in four bytes."""
    next: bytes | None


def write_index(folder: CacheFolder, head: bytes, entries: Iterable[Entry]) -> None:
    """Keep these entries, with the first line of their catalog. Raises ``Unusable``."""
    try:
        with folder.replacing(_FILE) as draft, closing(sqlite3.connect(draft)) as db, db:
            db.executescript(_SCHEMA)
            about = _About(_LAYOUT, head, _write_blocks(db, iter(entries)))
            _write_block(db, _ABOUT, msgspec.msgpack.encode(about))
            _write_pages(db)
    except (OSError, sqlite3.Error) as error:
        raise Unusable from error


def _write_blocks(db: sqlite3.Connection, entries: Iterator[Entry]) -> int:
    number = 0
    while some := list(islice(entries, _PER_BLOCK)):
        _write_block(db, number, b"\n".join(map(compact.encode, some)))
        ending = b"\0" + number.to_bytes(4)
        found = {term for entry in some for term in terms(entry)}
        db.executemany("INSERT INTO pointers VALUES (?)", [(_bytes(t) + ending,) for t in found])
        number += 1
    return number


def _write_block(db: sqlite3.Connection, number: int, data: bytes) -> None:
    blob = checksummed(b"%d" % number, zlib.compress(data, 1))
    db.execute("INSERT INTO blocks VALUES (?, ?)", (number, blob))


def _write_pages(db: sqlite3.Connection) -> None:
    rows = db.execute("SELECT pointer FROM pointers ORDER BY pointer")
    first: bytes | None = b""
    some = rows.fetchmany(_PER_PAGE)
    while first is not None:
        following = rows.fetchmany(_PER_PAGE)
        page = _Page([row[0] for row in some], following[0][0] if following else None)
        blob = checksummed(first, zlib.compress(msgspec.msgpack.encode(page), 1))
        db.execute("INSERT INTO pages VALUES (?, ?)", (first, blob))
        first, some = page.next, following


def _bytes(term: str) -> bytes:
    return term.encode(errors="surrogatepass")


class Index:
    def __init__(self, folder: CacheFolder, from_store: Callable[[], Source]) -> None:
        """Raises ``Unusable``. Should that happen later, ``from_store`` answers instead."""
        self.folder, self._from_store = folder, from_store
        self.stand_in: Source | None = None
        """What answers in its place, since it turned out to be damaged."""
        address = f"file:{quote(os.fsencode(folder.path(_FILE)))}?immutable=1&mode=ro"
        try:
            self._db = sqlite3.connect(address, uri=True, check_same_thread=False)
        except sqlite3.Error as error:
            raise Unusable from error
        try:
            about = msgspec.msgpack.decode(zlib.decompress(self._block(_ABOUT)), type=_About)
            if about.layout != _LAYOUT:
                raise Unusable
        except (Unusable, msgspec.DecodeError) as error:
            self._db.close()
            raise Unusable from error
        self.first_line, self._blocks = about.head, about.blocks

    def entries(self, starting: Sequence[str] | None, whole: Sequence[str] = ()) -> Iterator[Entry]:
        """Yield at least what ``Contents.find`` must."""
        try:
            numbers = () if self.stand_in else self._blocks_with(starting, whole)
            for number in numbers:  # before any is yielded, so that none is yielded twice
                self._block(number)
        except Unusable:
            self.folder.clear()
            self.stand_in = self._from_store()
        if self.stand_in:
            yield from self.stand_in.find(starting, whole)
            return
        try:
            for number in numbers:
                yield from map(
                    compact.decode_entry, zlib.decompress(self._block(number)).split(b"\n")
                )
        except Unusable:
            self.folder.clear()
            raise Unreachable(
                f"{self.folder.path(_FILE)} was damaged while it was read; run the command again"
            ) from None

    def _blocks_with(self, starting: Sequence[str] | None, whole: Sequence[str]) -> Sequence[int]:
        wanted = [*(starting or ()), *whole]
        # Digests would double the pages, and only a removal looks for one.
        if (
            starting is None
            or len(wanted) > self._blocks
            or any(map(_LIKE_A_DIGEST.fullmatch, wanted))
        ):
            return range(self._blocks)
        prefixes = [*map(_bytes, starting), *(_bytes(term) + b"\0" for term in whole)]
        return sorted({number for prefix in prefixes for number in self._look_up(prefix)})

    def _look_up(self, prefix: bytes) -> Iterator[int]:
        statement = "SELECT first, data FROM pages WHERE first <= ? ORDER BY first DESC LIMIT 1"
        at: bytes | None = prefix
        while at is not None and at.startswith(prefix):
            first, blob = self._row(statement, at)
            if not isinstance(first, bytes) or (data := checked(first, blob)) is None:
                raise Unusable
            page = msgspec.msgpack.decode(zlib.decompress(data), type=_Page)
            if first > at or (page.next is not None and page.next <= at):
                raise Unusable
            for pointer in page.pointers[bisect_left(page.pointers, prefix) :]:
                if not pointer.startswith(prefix):
                    return
                yield int.from_bytes(pointer[-4:])
            at = page.next

    def _block(self, number: int) -> bytes:
        (blob,) = self._row("SELECT data FROM blocks WHERE number = ?", number)
        if (data := checked(b"%d" % number, blob)) is None:
            raise Unusable
        return data

    def _row(self, statement: str, value: object) -> tuple[object, ...]:
        try:
            row: tuple[object, ...] | None = self._db.execute(statement, [value]).fetchone()
        except (sqlite3.Error, UnicodeError, MemoryError) as error:
            raise Unusable from error
        if row is None:
            raise Unusable
        return row

    def close(self) -> None:
        self._db.close()
        if self.stand_in:
            self.stand_in.close()
