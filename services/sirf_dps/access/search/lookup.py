"""What one search reads from the index: the paths of a key, the terms of a test, the values."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator

import msgspec

from sirf_dps.access.search import spelling
from sirf_dps.access.search.clauses import Between, Exists, Field, Pattern, Similar, Words
from sirf_dps.access.search.text import Kind, ending, marker, token

PKG_TYPE = "pkg_type"
"""The one key that is not from the METS document. Every package has it."""

_LAST = "\U0010ffff"


class Lookup:
    """Sees only the paths of one contract."""

    def __init__(self, db: sqlite3.Connection, contract: str) -> None:
        self._db, self._contract = db, contract
        self._paths: dict[str | None, dict[int, str]] = {}

    def paths(self, key: str | None) -> dict[int, str]:
        """Return, by number, the paths that end with a key."""
        if key not in self._paths:
            self._paths[key] = {
                number: name
                for number, name in self._db.execute(
                    "SELECT number, name FROM paths WHERE contract = ?1 "
                    "AND substr(name, length(name) - length(?2) + 1) = ?2",
                    (self._contract, key or ""),
                )
                if _answers_to(name, key)
            }
        return self._paths[key]

    def values(self, package: int, path: int) -> list[str]:
        row = self._db.execute(
            "SELECT vals FROM fields WHERE package = ? AND path = ?", (package, path)
        ).fetchone()
        return msgspec.json.decode(row[0], type=list[str]) if row else []

    def packages(self, expression: str) -> Iterator[int]:
        """Yield the packages that an FTS5 expression finds, reading no further than is asked."""
        found = self._db.execute("SELECT rowid FROM words(?) ORDER BY rowid", (expression,))
        return (number for (number,) in found)

    def phrases(self, field: Field) -> Iterator[str]:
        """Yield FTS5 phrases that together find every package with the field.

        They find no other, except that words with slop may lie in two values, or too far apart.
        """
        test = field.test
        for path in self.paths(field.key):
            if isinstance(test, Exists):
                yield marker(path)
            elif isinstance(test, Words):
                tokens = " ".join(token(path, Kind.WORD, word) for word in test.words)
                reach = test.slop + len(test.words)
                yield f"NEAR({tokens}, {reach})" if test.slop else f'"{tokens}"'
            else:
                yield from (token(path, kind, term) for kind, term in self._fitting(path, test))

    def _fitting(self, path: int, test: Pattern | Similar | Between) -> Iterator[tuple[Kind, str]]:
        if isinstance(test, Pattern):
            by_end = len(test.suffix) > len(test.prefix)
            column, start = ("ending", ending(test.suffix)) if by_end else ("term", test.prefix)
            condition = f"{column} >= ? AND {column} < ? AND term GLOB ?"
            values = (start, start + _LAST, test.glob)
            for kind in Kind:
                for term in self._terms(path, kind, condition, *values, order=column):
                    yield kind, term
        elif isinstance(test, Similar):
            yield from ((test.kind, term) for term in self._near(path, test))
        else:
            condition = "term >= ? AND term <= ?"
            high = _LAST if test.high is None else test.high
            for term in self._terms(path, Kind.WHOLE, condition, test.low or "", high):
                if test.accepts(term):
                    yield Kind.WHOLE, term

    def _near(self, path: int, test: Similar) -> Iterator[str]:
        if spelling.can_seek(test.term):
            keys = list(spelling.keys_near(test.term, test.edits))
            found = self._db.execute(
                "SELECT term FROM spellings "
                f"WHERE path = ? AND key IN ({', '.join('?' * len(keys))})",
                (path, *keys),
            )
            return filter(test.is_near, sorted({term for (term,) in found}))
        sizes = (len(test.term) - test.edits, len(test.term) + test.edits)
        terms = self._terms(path, test.kind, "length(term) BETWEEN ? AND ?", *sizes)
        return filter(test.is_near, terms)

    def _terms(
        self, path: int, kind: Kind, condition: str, *values: object, order: str = "term"
    ) -> Iterator[str]:
        found = self._db.execute(
            f"SELECT term FROM terms WHERE path = ? AND kind = ? AND {condition} ORDER BY {order}",
            (path, kind.value, *values),
        )
        return (term for (term,) in found)


def _answers_to(path: str, key: str | None) -> bool:
    if PKG_TYPE in (path, key):  # so that no element of a document can pose as it
        return path == key
    return key is None or path == key or path.endswith(f"_{key}")
