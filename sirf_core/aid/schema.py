"""The tables of the finding aid, and the steps from each released schema to the next."""

from __future__ import annotations

import sqlite3

from sirf_core.errors import Unsupported

_FIRST = (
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
)
_SECOND = (
    # The mark that the holdings were read at, so that those of schema 1 are read again.
    "ALTER TABLE copies ADD COLUMN read_at TEXT NOT NULL DEFAULT ''",
    # Its files were copied from another container, so its catalog's checks are of that one.
    "ALTER TABLE copies ADD COLUMN twin INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE holdings ADD COLUMN checked_in INTEGER NOT NULL DEFAULT 0",
    # Above 0, the last check is known only here, and this is its place among all such.
    "ALTER TABLE holdings ADD COLUMN turn INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE holdings ADD COLUMN reinstated INTEGER NOT NULL DEFAULT 0",
    # Until when it may not be removed; a hold counts as for ever.
    "ALTER TABLE holdings ADD COLUMN protected TEXT NOT NULL DEFAULT ''",
    # The catalog no longer has it, though nobody removed it. It then counts as removed too.
    "ALTER TABLE holdings ADD COLUMN vanished INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE copies ADD COLUMN turns INTEGER NOT NULL DEFAULT 1",
    "UPDATE holdings SET turn = 1",
    "CREATE INDEX by_name ON holdings (copy, name)",
    # These two are kept for any container in which trouble was met, tracked or not.
    """CREATE TABLE sightings (
        place BLOB NOT NULL,
        container_id TEXT NOT NULL,
        version_id BLOB NOT NULL,
        after INTEGER NOT NULL,      -- the container's last commit at the time
        condition TEXT,
        PRIMARY KEY (place, container_id, version_id)
    ) WITHOUT ROWID""",
    """CREATE TABLE verdicts (       -- what the last check found, apart from damaged objects
        place BLOB PRIMARY KEY,
        status TEXT NOT NULL,
        detail TEXT NOT NULL
    ) WITHOUT ROWID""",
    # A mark of commits begins with log/ and the number of one of them.
    """INSERT INTO sightings
        SELECT place, container_id, CAST(version_id AS BLOB), CAST(substr(mark, 5, 18) AS INTEGER)
            * (mark LIKE 'log/%'), condition
        FROM holdings JOIN copies ON copy = id WHERE condition IS NOT NULL AND NOT removed""",
)
_THIRD = (
    "ALTER TABLE copies ADD COLUMN serial TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE copies ADD COLUMN volume TEXT NOT NULL DEFAULT ''",
    # The other volumes that have been seen with its serial.
    "ALTER TABLE copies ADD COLUMN namesakes TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE copies ADD COLUMN reformatted INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE copies ADD COLUMN plain INTEGER NOT NULL DEFAULT 0",
    # The worst that any drive has said of the cartridge, as JSON.
    "ALTER TABLE copies ADD COLUMN health TEXT NOT NULL DEFAULT ''",
    # Such a place is urn:ltfs:SERIAL:UUID.
    """UPDATE copies SET volume = substr(CAST(place AS TEXT), -36),
        serial = substr(CAST(place AS TEXT), 10, length(place) - 46)
        WHERE CAST(place AS TEXT) LIKE 'urn:ltfs:%'""",
    """CREATE TABLE learned (        -- the first digests of plain files that state none
        volume TEXT NOT NULL,
        file TEXT NOT NULL,
        sha256 TEXT NOT NULL,
        PRIMARY KEY (volume, file)
    ) WITHOUT ROWID""",
    # A line for each, of its organization, key and value, folded and parted by tabs.
    "ALTER TABLE holdings ADD COLUMN extensions TEXT NOT NULL DEFAULT ''",
    """CREATE TABLE bags (           -- each version of each bag-info.txt
        copy INTEGER NOT NULL REFERENCES copies ON DELETE CASCADE,
        version_id TEXT NOT NULL,
        folder BLOB NOT NULL,
        identity TEXT NOT NULL,      -- the same wherever the bytes are
        checked TEXT NOT NULL,       -- its last check when it became due
        due INTEGER NOT NULL,        -- the next visit is to read it
        fields TEXT NOT NULL,        -- as the extensions of holdings
        PRIMARY KEY (copy, version_id)
    )""",
    "CREATE INDEX by_identity ON bags (identity)",
    "CREATE INDEX due_bags ON bags (copy) WHERE due",
    # So that the next visit to each container fills those in.
    "UPDATE copies SET read_at = ''",
)
_FOURTH = (
    """CREATE TABLE stamps (
        copy INTEGER NOT NULL REFERENCES copies ON DELETE CASCADE,
        version_id TEXT NOT NULL,
        expires TEXT NOT NULL,       -- when the certificate of its token does
        renewed INTEGER NOT NULL,
        PRIMARY KEY (copy, version_id)
    ) WITHOUT ROWID""",
)
_FIFTH = (
    # Tapes that later ones of their set name, and that a person has said to do without.
    "CREATE TABLE given_up (container_id TEXT PRIMARY KEY) WITHOUT ROWID",
    # Of an encrypted container, parted by spaces.
    "ALTER TABLE copies ADD COLUMN recipients TEXT NOT NULL DEFAULT ''",
)
_STEPS = (_FIRST, _SECOND, _THIRD, _FOURTH, _FIFTH)
VERSION = len(_STEPS)


def bring_up_to_date(db: sqlite3.Connection, path: str) -> None:
    """Create or upgrade the tables, all or nothing."""
    if _version(db) < VERSION:
        db.execute("BEGIN IMMEDIATE")
        for step in _STEPS[_version(db) :]:
            for statement in step:
                db.execute(statement)
            db.execute(f"PRAGMA user_version = {_version(db) + 1}")
        db.commit()
    if _version(db) > VERSION:
        raise Unsupported(
            f"the finding aid {path} has schema version {_version(db)}, and this release knows "
            f"{VERSION}; upgrade sirf-storage"
        )


def _version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])
