"""The finding aid's queries about the ``bag-info.txt`` of each bag."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Mapping

from sirf_core.aid.rows import Copy
from sirf_core.model import names
from sirf_core.model.entry import Entry

# The tapes of a set share a bag between them, so its fields count in all its collection's copies.
IN_A_MATCHING_BAG = """(copy, version_id) IN (
    SELECT part.copy, part.version_id FROM (
        SELECT DISTINCT collection_id, folder FROM bags CROSS JOIN copies ON bags.copy = id
        WHERE matches(bags.fields, ?, ?) AND EXISTS (SELECT 1 FROM holdings
            WHERE copy = bags.copy AND version_id = bags.version_id AND (vanished OR NOT removed))
    ) CROSS JOIN copies USING (collection_id) CROSS JOIN holdings AS part INDEXED BY by_name
    ON part.copy = id AND part.name >= folder AND part.name < CAST(folder || '0' AS BLOB)
    WHERE part.name = folder OR part.name > CAST(folder || '/' AS BLOB))"""


class BagRows:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def put(self, copy: Copy, entries: Iterable[Entry]) -> None:
        """Enter these files. One that could not be read is due again once it has been checked."""
        for entry in entries:
            key = copy.id, names.readable(entry.version_id)
            if entry.removed:
                self._db.execute("DELETE FROM bags WHERE copy = ? AND version_id = ?", key)
                continue
            folder = names.to_bytes(entry.name.rpartition("/")[0])
            self._db.execute(
                "INSERT INTO bags VALUES (?, ?, ?, ?, ?, 1, '') ON CONFLICT DO UPDATE"
                " SET due = 1, checked = excluded.checked"
                " WHERE fields = '' AND checked != excluded.checked",
                [*key, folder, _identity(entry), f"{entry.checked_in} {entry.checked}"],
            )
            self._db.execute(
                "UPDATE bags SET (fields, due) = (SELECT fields, 0 FROM bags"
                " WHERE identity = ?3 AND fields != '') WHERE copy = ?1 AND version_id = ?2"
                " AND due AND EXISTS (SELECT 1 FROM bags WHERE identity = ?3 AND fields != '')",
                [*key, _identity(entry)],
            )

    def due(self, copy: Copy) -> set[str]:
        rows = self._db.execute("SELECT version_id FROM bags WHERE copy = ? AND due", [copy.id])
        return {row[0] for row in rows}

    def settle(self, copy: Copy, read: Mapping[str, str]) -> None:
        """Keep the fields of these versions for every copy that has the same bytes, and commit.

        The aid is then free for other commands while the next are being read.
        """
        for version_id, fields in read.items():
            mine = "copy = ?1 AND version_id = ?2"
            self._db.execute(f"UPDATE bags SET due = 0 WHERE {mine}", [copy.id, version_id])
            self._db.execute(
                "UPDATE bags SET fields = ?3, due = 0"
                f" WHERE ?3 != '' AND identity = (SELECT identity FROM bags WHERE {mine})",
                [copy.id, version_id, fields],
            )
        self._db.commit()


def _identity(entry: Entry) -> str:
    return names.readable(entry.digests.get("sha256") or f"{entry.version_id} {entry.created}")
