"""The tables of the search index, and how a package enters and leaves them."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import NamedTuple

import msgspec

from sirf_dps.access.search import spelling
from sirf_dps.access.search.lookup import PKG_TYPE
from sirf_dps.access.search.text import Kind, ending, fold, marker, terms_of, token

LAYOUT = 2
"""Raise this with any change to the tables or the tokens, and old indexes are made anew."""
SCHEMA = f"""
BEGIN;
CREATE TABLE packages (
    number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, contract TEXT NOT NULL,
    type TEXT NOT NULL, created TEXT NOT NULL, modified TEXT,
    objects INTEGER NOT NULL, size INTEGER NOT NULL, whole INTEGER NOT NULL);
CREATE INDEX by_type ON packages (type, contract, objects, size);
CREATE INDEX not_whole ON packages (contract) WHERE NOT whole;
CREATE TABLE paths (number INTEGER PRIMARY KEY, contract TEXT, name TEXT, UNIQUE (contract, name));
CREATE TABLE fields (package INTEGER, path INTEGER, vals BLOB, PRIMARY KEY (package, path))
    WITHOUT ROWID;
CREATE TABLE terms (path INTEGER, kind TEXT, term TEXT, ending TEXT, PRIMARY KEY (path, kind, term))
    WITHOUT ROWID;
CREATE INDEX by_ending ON terms (path, kind, ending);
CREATE TABLE spellings (path INTEGER, key TEXT, term TEXT, PRIMARY KEY (path, key, term))
    WITHOUT ROWID;
CREATE VIRTUAL TABLE words USING fts5(tokens, content='', columnsize=0, tokenize='ascii');
PRAGMA user_version = {LAYOUT};
COMMIT;
"""


class Type(StrEnum):
    AIP = "AIP"
    DIP = "DIP"


class Package(NamedTuple):
    id: str
    contract: str
    type: Type
    created: str
    modified: str | None = None
    objects: int = 0
    size: int = 0
    whole: bool = True
    """False if its METS document could not be read."""


Document = tuple[Package, Mapping[str, list[str]]]
"""A package, and its values by path."""

COLUMNS = ", ".join(Package._fields)


class _Tokens:
    """Makes the text for FTS5, and gathers the terms. Most values recur, and are read once."""

    def __init__(self) -> None:
        self.terms: set[tuple[int, Kind, str]] = set()
        self._known: dict[tuple[int, str], str] = {}

    def of(self, values: Mapping[int, list[str]]) -> str:
        return " ".join(
            self._known.get((path, value)) or self._read(path, value)
            for path in sorted(values)
            for value in values[path]
        )

    def _read(self, path: int, value: str) -> str:
        folded = fold(value)
        terms = [(path, kind, term) for kind in Kind for term in terms_of(folded, kind)]
        self.terms.update(terms)
        self._known[path, value] = " ".join([marker(path), *(token(*each) for each in terms)])
        return self._known[path, value]


def add(db: sqlite3.Connection, documents: Iterable[Document]) -> None:
    paths: dict[tuple[str, str], int] = {}
    tokens = _Tokens()
    for package, fields in documents:
        if old := db.execute("SELECT whole FROM packages WHERE id = ?", [package.id]).fetchone():
            if old[0] or not package.whole:
                continue
            remove(db, package.id)
        values = {}
        for name, texts in {**fields, PKG_TYPE: [package.type.value]}.items():
            if (key := (package.contract, name)) not in paths:
                paths[key] = _path_number(db, *key)
            values[paths[key]] = texts
        _insert(db, package, values, tokens.of(values))
    for path, kind, term in sorted(tokens.terms):
        row = (path, kind.value, term, ending(term))
        added = db.execute("INSERT OR IGNORE INTO terms VALUES (?, ?, ?, ?)", row)
        if added.rowcount and kind is Kind.WORD:
            rows = [(path, key, term) for key in spelling.keys_of(term)]
            db.executemany("INSERT OR IGNORE INTO spellings VALUES (?, ?, ?)", rows)


def _path_number(db: sqlite3.Connection, contract: str, name: str) -> int:
    db.execute("INSERT OR IGNORE INTO paths (contract, name) VALUES (?, ?)", [contract, name])
    found = db.execute("SELECT number FROM paths WHERE contract = ? AND name = ?", [contract, name])
    return int(found.fetchone()[0])


def _insert(
    db: sqlite3.Connection, package: Package, values: dict[int, list[str]], text: str
) -> None:
    marks = ", ".join("?" * len(package))
    number = db.execute(f"INSERT INTO packages ({COLUMNS}) VALUES ({marks})", package).lastrowid
    rows = ((number, path, msgspec.json.encode(values[path])) for path in sorted(values))
    db.executemany("INSERT INTO fields VALUES (?, ?, ?)", rows)
    db.execute("INSERT INTO words (rowid, tokens) VALUES (?, ?)", [number, text])


def remove(db: sqlite3.Connection, package_id: str) -> None:
    for (number,) in db.execute(
        "SELECT number FROM packages WHERE id = ?", [package_id]
    ).fetchall():
        rows = db.execute("SELECT path, vals FROM fields WHERE package = ?", [number])
        values = {path: msgspec.json.decode(texts) for path, texts in rows}
        # A table that keeps no text must be told the very tokens that it was given.
        db.execute(
            "INSERT INTO words (words, rowid, tokens) VALUES ('delete', ?, ?)",
            [number, _Tokens().of(values)],
        )
        db.execute("DELETE FROM fields WHERE package = ?", [number])
        db.execute("DELETE FROM packages WHERE number = ?", [number])
