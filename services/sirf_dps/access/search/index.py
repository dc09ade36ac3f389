"""The search index: one SQLite file, which holds nothing that is not also elsewhere."""

from __future__ import annotations

import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import msgspec

from sirf_core.errors import Unreachable
from sirf_dps.access.search import tables
from sirf_dps.access.search.clauses import Query
from sirf_dps.access.search.finding import Finder, OutOfTime
from sirf_dps.access.search.lookup import Lookup
from sirf_dps.access.search.lucene import BadQuery
from sirf_dps.access.search.tables import Document, Package, Type

_LOST = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CANTOPEN)


class IndexLost(Unreachable):
    """The file is damaged or gone, and only ``reset`` helps."""


class Hit(NamedTuple):
    package: Package
    match: dict[str, list[str]]


class Page(NamedTuple):
    hits: list[Hit]
    has_more: bool
    unread: int
    """The contract's packages that are not whole, and that the search may thus have missed."""


class Totals(NamedTuple):
    packages: int
    objects: int
    size: int


class Index:
    """Any number of threads may use it. After a kill, a package is wholly in it or not at all."""

    def __init__(self, path: Path, *, anew: bool = False) -> None:
        """Open the index. One that is missing, damaged or of another layout begins empty."""
        self._path, self._lock = path, threading.Lock()
        if anew or not self._is_ours():
            self._create()
        self._writer = self._connect()

    def reset(self) -> None:
        with self._lock:
            self._writer.close()
            self._create()
            self._writer = self._connect()

    def close(self) -> None:
        with self._lock:
            self._writer.close()

    def add(self, documents: Iterable[Document]) -> None:
        """Add packages in one transaction. One that is there stays, unless it was not whole."""
        with self._writing() as db:
            tables.add(db, documents)

    def remove(self, package_id: str) -> None:
        """Let no search find a package. Its terms stay in the file until that is made anew."""
        with self._writing() as db:
            tables.remove(db, package_id)

    def known(self, type: Type) -> dict[str, bool]:
        """Return the ids of one type, each with whether it is whole."""
        with self._reading() as db:
            return dict(db.execute("SELECT id, whole FROM packages WHERE type = ?", [type.value]))

    def totals(self, contract: str) -> Totals:
        """Return the sums over a contract's AIPs."""
        with self._reading() as db:
            sums = db.execute(
                "SELECT count(*), ifnull(sum(objects), 0), ifnull(sum(size), 0) FROM packages "
                "WHERE type = ? AND contract = ?",
                [Type.AIP.value, contract],
            )
            return Totals(*sums.fetchone())

    def search(self, contract: str, query: Query, skip: int, limit: int, seconds: float) -> Page:
        """Return a page of one contract's packages, or raise ``BadQuery`` once the time is up."""
        deadline = time.monotonic() + seconds
        with self._reading() as db:
            db.set_progress_handler(lambda: time.monotonic() > deadline, 10_000)
            try:
                return _page(db, contract, query, skip, limit, deadline)
            except (OutOfTime, sqlite3.OperationalError) as error:
                if time.monotonic() <= deadline:
                    raise
                raise BadQuery(
                    f"The search would take more than {seconds:g} s. Name the keys, put no "
                    "wildcard at both ends of a word, or ask for fewer results."
                ) from error

    def _is_ours(self) -> bool:
        try:
            with self._reading() as db:
                return bool(db.execute("PRAGMA user_version").fetchone()[0] == tables.LAYOUT)
        except IndexLost:
            return False

    def _create(self) -> None:
        for ending in ("", "-wal", "-shm"):
            Path(f"{self._path}{ending}").unlink(missing_ok=True)
        self._path.touch(0o600)
        with self._faults(), closing(self._connect()) as db:
            db.execute("PRAGMA journal_mode = WAL")
            db.executescript(tables.SCHEMA)

    def _connect(self) -> sqlite3.Connection:
        address = f"{self._path.absolute().as_uri()}?mode=rw"
        return sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False)

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        with self._faults(), closing(self._connect()) as db:
            db.execute("BEGIN")  # so that every statement sees the same index
            yield db

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._faults(), self._writer as db:
            db.execute("PRAGMA synchronous = NORMAL")  # what a power cut loses is added again
            db.execute("BEGIN IMMEDIATE")
            yield db

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            lost = code in _LOST or isinstance(error, msgspec.DecodeError)
            kind = IndexLost if lost else Unreachable
            raise kind(f"the search index {self._path}: {error}") from error


def _page(
    db: sqlite3.Connection, contract: str, query: Query, skip: int, limit: int, deadline: float
) -> Page:
    finder = Finder(Lookup(db, contract), deadline)
    numbers = list(islice(finder.packages(query), skip, skip + limit + 1))
    hits = []
    for number in numbers[:limit]:
        row = db.execute(
            f"SELECT {tables.COLUMNS} FROM packages WHERE number = ? AND contract = ?",
            [number, contract],
        ).fetchone()
        if row is None:
            raise IndexLost("the search index names a package that it does not hold")
        package = Package(row[0], row[1], Type(row[2]), *row[3:])
        hits.append(Hit(package, finder.match(query, number)))
    unread = db.execute(
        "SELECT count(*) FROM packages WHERE contract = ? AND NOT whole", [contract]
    )
    return Page(hits, len(numbers) > limit, unread.fetchone()[0])
