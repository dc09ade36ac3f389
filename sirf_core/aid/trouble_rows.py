"""The finding aid's queries about trouble that was met in any container, tracked or not."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Mapping

from sirf_core.container.checks import Sighting
from sirf_core.model import names


class TroubleRows:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def sightings(self, place: bytes, container_id: str) -> dict[str, Sighting]:
        statement = "SELECT version_id, after, condition FROM sightings"
        rows = self._db.execute(
            f"{statement} WHERE place = ? AND container_id = ?", [place, container_id]
        )
        return {names.from_bytes(row[0]): Sighting(*row[1:]) for row in rows}

    def containers_seen(self, place: bytes) -> set[str]:
        statement = "SELECT DISTINCT container_id FROM sightings WHERE place = ?"
        return {row[0] for row in self._db.execute(statement, [place])}

    def put_sightings(
        self, place: bytes, container_id: str, sightings: Mapping[str, Sighting]
    ) -> None:
        rows = ((place, container_id, names.to_bytes(k), *seen) for k, seen in sightings.items())
        self._db.executemany("REPLACE INTO sightings VALUES (?, ?, ?, ?, ?)", rows)

    def drop_sightings(self, place: bytes, container_id: str, version_ids: Iterable[str]) -> None:
        self._db.executemany(
            "DELETE FROM sightings WHERE place = ? AND container_id = ? AND version_id = ?",
            ((place, container_id, names.to_bytes(key)) for key in version_ids),
        )

    def verdict(self, place: bytes) -> tuple[str, str] | None:
        """Return the status and detail of what else the last check found."""
        statement = "SELECT status, detail FROM verdicts WHERE place = ?"
        found: tuple[str, str] | None = self._db.execute(statement, [place]).fetchone()
        return found

    def put_verdict(self, place: bytes, verdict: tuple[str, str] | None) -> None:
        if verdict:
            row = (place, verdict[0], names.readable(verdict[1]))
            self._db.execute("REPLACE INTO verdicts VALUES (?, ?, ?)", row)
        elif self.verdict(place):
            self._db.execute("DELETE FROM verdicts WHERE place = ?", [place])
