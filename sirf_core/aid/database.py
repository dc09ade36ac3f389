"""The finding aid's SQLite file. Every query is here, or in ``bag_rows``."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from sirf_core.aid import metadata, schema
from sirf_core.aid.bag_rows import IN_A_MATCHING_BAG, BagRows
from sirf_core.aid.home import aid_path, make_aid
from sirf_core.aid.rows import Copy, Holding, Totals, as_time
from sirf_core.container.checks import Sighting
from sirf_core.container.versions import next_number
from sirf_core.errors import Refused, Unreachable, from_os_error
from sirf_core.model import names, times

Test = tuple[
    Literal["part", "pattern", "term", "format", "dates", "extension", "bag"], Sequence[object]
]
"""A way in which a holding can match a word, and the values that it takes."""

_TESTS = {
    "part": "instr(folded, ?)",
    "pattern": "folded GLOB ?",
    "term": "instr(terms, ?)",
    "format": "format_id = ? OR media_type GLOB ?",
    "dates": "modified BETWEEN ? AND ? OR created BETWEEN ? AND ?",
    "extension": "instr(extensions, ?) AND matches(extensions, ?, ?)",
    "bag": IN_A_MATCHING_BAG,
}
_FILES = "role = 'content' AND kind = 'file'"
# Destroying only retires a medium, so the tombstones that it leaves dispose of nothing.
_RETIRED = "copy IN (SELECT id FROM copies WHERE state = 'DESTROYED')"
_COPIES = f"SELECT {', '.join(Copy.__struct_fields__)} FROM copies"
# The container's check counts unless a later one is known only here. Format 1 gives only dates.
_IS_LATER = """(excluded.checked_in >= 0 AND (turn = 0 OR excluded.checked_in > checked_in
    OR (excluded.checked_in = 0 AND checked_in <= 0 AND excluded.checked > checked)))"""
_UPSERT = f"""
    INSERT INTO holdings (copy, {", ".join(Holding._fields)})
    VALUES (?, {", ".join("?" for _ in Holding._fields)})
    ON CONFLICT DO UPDATE SET
        {", ".join(f"{name} = excluded.{name}" for name in Holding._fields[1:-2])},
        checked = iif({_IS_LATER}, excluded.checked, checked),
        checked_in = iif({_IS_LATER}, excluded.checked_in, checked_in),
        turn = iif({_IS_LATER}, 0, turn)
"""
_CLOCKS_DIFFER = timedelta(days=1)


@contextmanager
def open_aid(*, create: bool = False) -> Iterator[FindingAid]:
    """Yield the finding aid as one transaction. An absent one is empty unless it is created."""
    path = aid_path()
    try:
        if create:
            make_aid()
        on_disk = create or os.path.exists(path)
        with closing(sqlite3.connect(path if on_disk else ":memory:", timeout=120)) as db, db:
            db.execute("PRAGMA foreign_keys = ON")
            schema.bring_up_to_date(db, path)
            yield FindingAid(db)
    except OSError as error:
        raise from_os_error(error, f"the finding aid {path}") from error
    except sqlite3.OperationalError as error:
        raise Unreachable(f"the finding aid {path} cannot be used: {error}") from error
    except sqlite3.DatabaseError as error:
        raise Refused(
            f"the finding aid {path} is damaged ({error}); move it away, and run sirf track on "
            "each container to rebuild it"
        ) from error


class FindingAid:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db, self.bags = db, BagRows(db)
        db.create_function("matches", 3, metadata.matches, deterministic=True)

    # Copies

    def copies(self, **equal: object) -> list[Copy]:
        """Return the tracked containers whose fields have these values."""
        where = " AND ".join(["1", *(f"{name} = ?" for name in equal)])
        statement = f"{_COPIES} WHERE {where} ORDER BY collection, label"
        return [Copy(*row) for row in self._db.execute(statement, list(equal.values()))]

    def copy_at(self, place: bytes) -> Copy | None:
        return next(iter(self.copies(place=place)), None)

    def add_copy(self, **fields: object) -> None:
        marks = ", ".join("?" for _ in fields)
        statement = f"INSERT OR IGNORE INTO copies ({', '.join(fields)}) VALUES ({marks})"
        self._db.execute(statement, list(fields.values()))

    def change_copy(self, copy: Copy, **fields: Any) -> None:
        """Change a copy, here and in the value given. Nothing is written unless it differs."""
        changed = {name: value for name, value in fields.items() if getattr(copy, name) != value}
        if "place" in changed:
            for table in ("sightings", "verdicts"):
                statement = f"UPDATE OR REPLACE {table} SET place = ? WHERE place = ?"
                self._db.execute(statement, [changed["place"], copy.place])
        for name, value in changed.items():
            self._db.execute(f"UPDATE copies SET {name} = ? WHERE id = ?", [value, copy.id])
            setattr(copy, name, value)

    def drop_copy(self, copy: Copy) -> None:
        self._db.execute("DELETE FROM copies WHERE id = ?", [copy.id])

    # Holdings

    def put_holdings(self, copy: Copy, holdings: Iterable[Holding], *, whole: bool) -> None:
        """With ``whole`` these are all that the copy has, and it has lost any other."""
        if whole:
            self._db.execute(
                "UPDATE holdings SET removed = 1, vanished = 1 WHERE copy = ?", [copy.id]
            )
        self._db.executemany(_UPSERT, ((copy.id, *holding) for holding in holdings))

    def drop_holdings(self, copy: Copy, *, only_vanished: bool) -> None:
        statement = "DELETE FROM holdings WHERE copy = ? AND (vanished OR NOT ?)"
        self._db.execute(statement, [copy.id, only_vanished])

    def drop_superseded(self, copy: Copy) -> None:
        """Stop missing a plain file that is there as it was, but now states other digests."""
        self._db.execute(
            "DELETE FROM holdings AS o WHERE copy = ?1 AND vanished AND EXISTS (SELECT 1 FROM"
            " holdings INDEXED BY by_name WHERE copy = ?1 AND name = o.name AND NOT removed"
            " AND size IS o.size AND modified IS o.modified)",
            [copy.id],
        )

    def note_checks(self, copy: Copy, found: Mapping[str, str | None], last_commit: int) -> None:
        """Keep checks that the container has not recorded."""
        self.change_copy(copy, turns=copy.turns + 1)
        now = times.precise_now().rstrip("Z")
        self._db.executemany(
            "UPDATE holdings SET checked = ?, checked_in = ?, turn = ?, condition = ?"
            " WHERE copy = ? AND version_id = ?",
            (
                (now, last_commit, copy.turns, condition, copy.id, names.readable(key))
                for key, condition in found.items()
            ),
        )

    def note_conditions(self, copy: Copy, found: Mapping[str, str | None]) -> None:
        self._db.executemany(
            "UPDATE holdings SET condition = ? WHERE copy = ? AND version_id = ?"
            " AND (condition IS NOT 'lost' OR ?1 IS NULL)",
            ((condition, copy.id, names.readable(key)) for key, condition in found.items()),
        )

    def turns(self, copy: Copy) -> Iterator[tuple[str, int, int, str]]:
        """Yield the version, commit, turn and time of each last check that is known only here."""
        statement = "SELECT version_id, checked_in, turn, checked FROM holdings"
        return iter(self._db.execute(f"{statement} WHERE copy = ? AND turn", [copy.id]))

    def good_holdings(self, copy: Copy) -> Iterator[tuple[str, str]]:
        """Yield each live version that has no known damage, and until when it is protected."""
        statement = "SELECT version_id, protected FROM holdings WHERE copy = ?"
        return iter(
            self._db.execute(f"{statement} AND condition IS NULL AND NOT removed", [copy.id])
        )

    def number(self, copy_id: int, name: bytes, version_id: str) -> int:
        """Return the number by which a copy's commands know a version of a file."""
        number = None
        for key, given in self._db.execute(
            # Left to itself, SQLite goes through all the copy's rows for each hit.
            "SELECT version_id, version FROM holdings INDEXED BY by_name"
            " WHERE copy = ? AND name = ?"
            " AND role = 'content' AND (NOT vanished OR version_id = ?)"
            " ORDER BY version, created, version_id",
            [copy_id, name, version_id],
        ):
            number = next_number(number, given)
            if key == version_id:
                break
        return number or 1

    def search(
        self, words: Sequence[Sequence[Test]], *, vanished: bool = False
    ) -> Iterator[tuple[int, Holding]]:
        """Yield, in name order, each copy's holdings that pass some test of every word.

        With ``vanished`` they are those that it misses.
        """
        which = "vanished" if vanished else "NOT removed"
        clauses = (" OR ".join(_TESTS[kind] for kind, _ in tests) for tests in words)
        rows = self._db.execute(
            f"SELECT copy, {', '.join(Holding._fields)} FROM holdings"
            f" WHERE role = 'content' AND {which} AND ({') AND ('.join(clauses)})"
            " ORDER BY name",
            [value for tests in words for _, values in tests for value in values],
        )
        return ((row[0], Holding(*row[1:])) for row in rows)

    # Evidence

    def put_stamps(self, copy: Copy, rows: Iterable[tuple[str, str, bool]]) -> None:
        """Replace a copy's stamps: each identifier, expiry, and whether it has been renewed."""
        self._db.execute("DELETE FROM stamps WHERE copy = ?", [copy.id])
        self._db.executemany(
            "INSERT INTO stamps VALUES (?, ?, ?, ?)", ((copy.id, *r) for r in rows)
        )

    def first_to_expire(self, copies: Sequence[Copy]) -> tuple[str, str] | None:
        """Of the stamps that none of these has renewed, return the first expiry, which is empty
        if it is not known, and the label of a copy that has that stamp."""
        found: tuple[str, str] | None = self._db.execute(
            "SELECT max(expires), min(label) FROM stamps JOIN copies ON copy = id"
            f" WHERE copy IN ({_ids(copies)}) AND state != 'DESTROYED'"
            " GROUP BY version_id HAVING NOT max(renewed) ORDER BY 1"
        ).fetchone()
        return found

    # Cartridges

    def sets_of(self, collection_id: str) -> list[Copy]:
        """Return the tapes of all a collection's sets."""
        return [copy for copy in self.copies(collection_id=collection_id) if copy.span_set]

    def give_up(self, container_ids: Iterable[str]) -> None:
        """Let the sets of these tapes go on without them."""
        rows = ((key,) for key in container_ids)
        self._db.executemany("INSERT OR IGNORE INTO given_up VALUES (?)", rows)

    def given_up(self) -> set[str]:
        return {row[0] for row in self._db.execute("SELECT container_id FROM given_up")}

    def records_on(self, copy: Copy) -> int:
        """Return how many commit records a copy has, its own and those of others."""
        statement = "SELECT count(*) FROM holdings WHERE copy = ? AND role = 'log' AND NOT vanished"
        return int(self._db.execute(statement, [copy.id]).fetchone()[0])

    def files_on(self, copies: Sequence[Copy]) -> Iterator[Holding]:
        """Yield each version that any of these has or had, as a tombstone if none has it now."""
        rows = self._db.execute(
            f"SELECT min(iif({_RETIRED}, NULL, removed AND NOT vanished)),"
            f" {', '.join(Holding._fields)} FROM holdings"
            f" WHERE copy IN ({_ids(copies)}) AND role = 'content' GROUP BY version_id"
        )
        return (Holding(*row[1:])._replace(removed=bool(row[0])) for row in rows)

    def expect(self, copy: Copy, holdings: Iterable[Holding], among: Sequence[Copy]) -> None:
        """Have a copy miss each of these files of which none of the others has heard."""
        fields, marks = ", ".join(Holding._fields), ", ".join("?" for _ in Holding._fields)
        self._db.executemany(
            f"INSERT OR IGNORE INTO holdings (copy, {fields}) SELECT ?, {marks} WHERE NOT EXISTS"
            f" (SELECT 1 FROM holdings WHERE version_id = ? AND copy IN ({_ids(among)}))",
            (
                (
                    copy.id,
                    *held._replace(removed=True, vanished=True, condition=None),
                    held.version_id,
                )
                for held in holdings
            ),
        )

    def missed(self, copies: Sequence[Copy]) -> list[Holding]:
        """Return the files that these should have between them, and that nobody has removed."""
        rows = self._db.execute(
            f"SELECT {', '.join(Holding._fields)} FROM holdings AS o"
            f" WHERE copy IN ({_ids(copies)}) AND (vanished OR {_RETIRED}) AND {_FILES}"
            " AND NOT EXISTS (SELECT 1 FROM holdings WHERE version_id = o.version_id"
            f" AND NOT vanished AND NOT {_RETIRED} AND (removed OR copy IN ({_ids(copies)})))"
            " GROUP BY version_id ORDER BY name"
        )
        return [Holding(*row) for row in rows]

    def good_holders(self, version_id: str) -> list[int]:
        rows = self._db.execute(
            "SELECT copy FROM holdings JOIN copies ON copy = id WHERE version_id = ?"
            " AND NOT removed AND condition IS NULL AND alert IS NULL",
            [names.readable(version_id)],
        )
        return [row[0] for row in rows]

    def only_on(self, copy: Copy, others: Sequence[Copy]) -> int:
        """Return how many of a copy's files none of the others has, or has removed."""
        (number,) = self._db.execute(
            f"SELECT count(*) FROM holdings AS o WHERE copy = ? AND {_FILES} AND NOT removed"
            " AND NOT EXISTS (SELECT 1 FROM holdings WHERE version_id = o.version_id"
            f" AND copy IN ({_ids(others)}) AND NOT vanished AND NOT {_RETIRED})",
            [copy.id],
        ).fetchone()
        return int(number)

    def removed_from(self, copies: Sequence[Copy], sources: Sequence[Copy]) -> list[bytes]:
        """Return the names of the files that none of these has any more, but a source has."""
        rows = self._db.execute(
            f"SELECT DISTINCT name FROM holdings AS o WHERE copy IN ({_ids(copies)}) AND {_FILES}"
            " AND removed AND NOT vanished AND EXISTS (SELECT 1 FROM holdings"
            f" WHERE version_id = o.version_id AND copy IN ({_ids(sources)}) AND NOT removed)"
            " AND NOT EXISTS (SELECT 1 FROM holdings"
            f" WHERE version_id = o.version_id AND copy IN ({_ids(copies)}) AND NOT removed)"
            " ORDER BY name"
        )
        return [row[0] for row in rows]

    def can_regain(self, copy: Copy) -> bool:
        """Say whether another copy has good bytes of something that this one has written off."""
        statement = (
            "SELECT 1 FROM holdings AS o WHERE copy = ? AND condition = 'lost' AND NOT removed"
            " AND EXISTS (SELECT 1 FROM holdings WHERE version_id = o.version_id"
            " AND condition IS NULL AND NOT removed)"
        )
        return self._db.execute(statement, [copy.id]).fetchone() is not None

    def learned(self, volume: str) -> dict[str, str]:
        statement = "SELECT file, sha256 FROM learned WHERE volume = ?"
        return dict(self._db.execute(statement, [volume]))

    def learn(self, volume: str, digests: Iterable[tuple[str, str]]) -> None:
        """A digest that was learned once is never replaced."""
        rows = ((volume, *pair) for pair in digests)
        self._db.executemany("INSERT OR IGNORE INTO learned VALUES (?, ?, ?)", rows)

    # What is known of any container, tracked or not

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

    # Status

    def totals(self, copy: Copy) -> Totals:
        mine = "FROM holdings WHERE copy = ? AND NOT removed AND condition IS NOT 'lost'"
        objects, size, oldest, last, overdue = self._db.execute(
            "SELECT count(*), total(size), min(checked), max(checked),"
            f" total(checked NOT BETWEEN ? AND ?) {mine} AND {_FILES}",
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
                    AND NOT max(NOT removed AND copy IN ({_ids(sources)}))
            FROM holdings AS o JOIN copies ON copy = id
            WHERE copy IN ({_ids(copies)}) AND {_FILES} AND state != 'DESTROYED'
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
        live = f"FROM holdings WHERE {_FILES} AND NOT removed"
        statement = f"SELECT substr(checked, 1, 16), count(*) {live} GROUP BY 1"
        return self._db.execute(statement).fetchall()

    def formats(self) -> list[tuple[str | None, str | None, int, int]]:
        """Return the number and size of the files of each media type and format."""
        return self._db.execute(
            "SELECT media_type, format_id, count(*), CAST(total(size) AS INTEGER) FROM"
            " (SELECT media_type, max(format_id) AS format_id, size FROM holdings"
            f" WHERE {_FILES} AND NOT removed GROUP BY version_id) GROUP BY 1, 2"
        ).fetchall()


def _ids(copies: Iterable[Copy]) -> str:
    return ", ".join(str(copy.id) for copy in copies)


def _current(copy: Copy) -> tuple[str, str]:
    """Return the times between which a check still counts.

    One that is dated in the future was made by a wrong clock, and would never fall due.
    """
    now = datetime.now(UTC).replace(tzinfo=None)
    since = now - timedelta(seconds=min(copy.interval, 3e10))
    return since.isoformat(), (now + _CLOCKS_DIFFER).isoformat()
