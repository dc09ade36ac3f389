"""The finding aid's SQLite file. It is a cache: tracking each container again rebuilds it."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sirf_core.aid.home import aid_path
from sirf_core.errors import Refused, Unreachable, Unsupported, from_os_error

SCHEMA_VERSION = 1
_SCHEMA = (
    """CREATE TABLE copies (
        id INTEGER PRIMARY KEY,
        place BLOB NOT NULL UNIQUE,  -- the medium's own identifier, or else the location
        location BLOB NOT NULL,
        path BLOB,
        medium TEXT NOT NULL,
        label TEXT NOT NULL,
        site TEXT NOT NULL DEFAULT '',
        interval REAL NOT NULL,      -- seconds between checks
        container_id TEXT NOT NULL,
        collection_id TEXT NOT NULL DEFAULT '',
        collection TEXT NOT NULL DEFAULT '',
        state TEXT NOT NULL DEFAULT '',
        mark TEXT NOT NULL DEFAULT '',  -- the last commits, or the digest of a foreign catalog
        span_set TEXT,
        span_number INTEGER,
        alert TEXT
    )""",
    """CREATE TABLE holdings (
        copy INTEGER NOT NULL REFERENCES copies ON DELETE CASCADE,
        version_id TEXT NOT NULL,
        created TEXT NOT NULL,       -- tells apart foreign objects that share an identifier
        name BLOB NOT NULL,
        folded TEXT NOT NULL,        -- the name as searches see it
        kind TEXT NOT NULL,
        role TEXT NOT NULL,
        version INTEGER NOT NULL,
        size INTEGER,
        modified TEXT,
        media_type TEXT,
        format_id TEXT,
        terms TEXT NOT NULL,         -- digests and identifiers, folded, a newline around each
        removed INTEGER NOT NULL,
        checked TEXT NOT NULL,       -- UTC without the Z, so that finer times sort after coarser
        condition TEXT,
        PRIMARY KEY (copy, version_id)
    ) WITHOUT ROWID""",
    "CREATE INDEX by_version ON holdings (version_id)",
    f"PRAGMA user_version = {SCHEMA_VERSION}",
)


@contextmanager
def connect(*, create: bool = False) -> Iterator[sqlite3.Connection]:
    """Yield the finding aid as one transaction. An absent one is empty unless it is created."""
    path = aid_path()
    try:
        if create:
            os.makedirs(os.path.dirname(path), exist_ok=True)
        on_disk = create or os.path.exists(path)
        with closing(sqlite3.connect(path if on_disk else ":memory:", timeout=120)) as db, db:
            db.row_factory = sqlite3.Row
            db.execute("PRAGMA foreign_keys = ON")
            _require_schema(db, path)
            yield db
    except OSError as error:
        raise from_os_error(error, f"the finding aid {path}") from error
    except sqlite3.OperationalError as error:
        raise Unreachable(f"the finding aid {path} cannot be used: {error}") from error
    except sqlite3.DatabaseError as error:
        raise Refused(
            f"the finding aid {path} is damaged ({error}); move it away, and run sirf track on "
            "each container to rebuild it"
        ) from error


def _require_schema(db: sqlite3.Connection, path: str) -> None:
    if _version(db) == 0:
        db.execute("BEGIN IMMEDIATE")
        for statement in _SCHEMA if _version(db) == 0 else ():
            db.execute(statement)
        db.commit()
    if _version(db) > SCHEMA_VERSION:
        raise Unsupported(
            f"the finding aid {path} has schema version {_version(db)}, and this release knows "
            f"{SCHEMA_VERSION}; upgrade sirf-storage"
        )


def _version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])
