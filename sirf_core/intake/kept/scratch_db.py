"""A SQLite database that only this process can see, and that goes when it is closed."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

from sirf_core.errors import Conflict, NoScratch

# Nothing outlives the process, so one transaction stays open and is never committed.
_SETTINGS = "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -16000;"
_AT_ONCE = 200


class ScratchDb:
    """It is for one thread at a time, and fails with ``NoScratch``."""

    def __init__(self, schema: str) -> None:
        self._is_closed = False
        with _as_scratch():
            self._db = sqlite3.connect("", check_same_thread=False, isolation_level=None)
            self._db.executescript(f"{_SETTINGS} {schema}; BEGIN")

    def run(self, statement: str, *values: object) -> list[Any]:
        if self._is_closed:  # a thread may still be at work when another closes the container
            raise Conflict("the container has been closed")
        with _as_scratch():
            return self._db.execute(statement, values).fetchall()

    def insert(self, where: str, rows: Sequence[Sequence[object]]) -> None:
        """Insert many rows with each statement, since every step gives other threads a turn."""
        for start in range(0, len(rows), _AT_ONCE):
            some = rows[start : start + _AT_ONCE]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self.run(f"INSERT {where} VALUES {marks}", *chain.from_iterable(some))

    def close(self) -> None:
        self._is_closed = True
        self._db.close()


def as_key(text: str) -> bytes:
    """Return bytes that sort as the text does, even if it is a name that is not UTF-8."""
    return text.encode(errors="surrogatepass")


@contextmanager
def _as_scratch() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise NoScratch.of(OSError(str(error))) from error
