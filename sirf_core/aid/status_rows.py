"""The finding aid's queries that add up what copies hold, and how lately that was checked."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta

from sirf_core.aid.rows import FILES, Copy, Totals, as_time, ids_of
from sirf_core.model import times

_CLOCKS_DIFFER = timedelta(days=1)


class StatusRows:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def totals(self, copy: Copy) -> Totals:
        mine = "FROM holdings WHERE copy = ? AND NOT removed AND condition IS NOT 'lost'"
        objects, size, oldest, last, overdue = self._db.execute(
            "SELECT count(*), total(size), min(checked), max(checked),"
            f" total(checked NOT BETWEEN ? AND ?) {mine} AND {FILES}",
            [*_current(copy), copy.id],
        ).fetchone()
        hurt = self._db.execute(
            "SELECT total(condition = 'damaged'), total(condition = 'missing')"
            f" {mine} AND condition IS NOT NULL GROUP BY role = 'pack' ORDER BY role = 'pack'",
            [copy.id],
        ).fetchone()  # a pack is counted only where none of its members is
        damaged, missing = map(int, hurt or (0, 0))
        return Totals(
            objects, int(size), as_time(oldest), as_time(last), int(overdue), damaged, missing
        )

    def kept_files(
        self, copies: Sequence[Copy], counted: Sequence[Copy], sources: Sequence[Copy] = ()
    ) -> Iterator[tuple[int, bytes, str, int, int, bool]]:
        """Yield each file that one of a collection's copies has, or should have, in name order.

        With it come a copy that has it, its name, identifier and size, its verified copies among
        those ``counted``, and whether it counts as disposed of, which none in ``sources`` does.
        """
        self._db.execute("CREATE TEMP TABLE IF NOT EXISTS due (copy PRIMARY KEY, since, until)")
        self._db.execute("DELETE FROM due")
        rows = [(copy.id, *_current(copy)) for copy in counted]
        self._db.executemany("REPLACE INTO due VALUES (?, ?, ?)", rows)
        gone = "removed AND NOT vanished"
        yield from self._db.execute(
            f"""
            SELECT coalesce(min(iif(removed, NULL, copy)), copy), name, version_id,
                coalesce(size, 0), (
                    SELECT count(*) FROM holdings AS h
                    JOIN copies ON h.copy = id JOIN due USING (copy)
                    WHERE h.version_id = o.version_id AND h.created = o.created AND NOT h.removed
                        AND h.condition IS NULL AND h.checked BETWEEN since AND until
                        AND alert IS NULL
                ),
                max(iif({gone}, reinstated, -1)) = max(reinstated)
                    AND max(iif(removed, '', protected)) < ?
                    AND NOT max(NOT removed AND copy IN ({ids_of(sources)}))
            FROM holdings AS o JOIN copies ON copy = id
            WHERE copy IN ({ids_of(copies)}) AND {FILES} AND state != 'DESTROYED'
            GROUP BY version_id, created
            HAVING max(NOT removed AND condition IS NOT 'lost')
                OR (max(vanished) AND NOT max({gone})
                    AND (max(vanished AND span_set IS NULL) OR NOT max(condition IS 'lost')))
            ORDER BY name, min(version), created, version_id
            """,
            [times.now()],
        )

    def ages(self) -> list[tuple[str, int]]:
        """Return how many copies of files were last checked in each minute."""
        live = f"FROM holdings WHERE {FILES} AND NOT removed"
        statement = f"SELECT substr(checked, 1, 16), count(*) {live} GROUP BY 1"
        return self._db.execute(statement).fetchall()

    def formats(self) -> list[tuple[str | None, str | None, int, int]]:
        """Return the number and size of the files of each media type and format."""
        return self._db.execute(
            "SELECT media_type, format_id, count(*), CAST(total(size) AS INTEGER) FROM"
            " (SELECT media_type, max(format_id) AS format_id, size FROM holdings"
            f" WHERE {FILES} AND NOT removed GROUP BY version_id) GROUP BY 1, 2"
        ).fetchall()


def _current(copy: Copy) -> tuple[str, str]:
    """Return the times between which a check still counts.

    One that is dated in the future was made by a wrong clock, and would never fall due.
    """
    now = datetime.now(UTC).replace(tzinfo=None)
    since = now - timedelta(seconds=min(copy.interval, 3e10))
    return since.isoformat(), (now + _CLOCKS_DIFFER).isoformat()
