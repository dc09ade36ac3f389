"""The finding aid's SQLite file. Every query is here, or in a ``*_rows`` module beside it."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any, Literal

from sirf_core.aid import metadata, schema
from sirf_core.aid.bag_rows import IN_A_MATCHING_BAG, BagRows
from sirf_core.aid.home import aid_path, make_aid
from sirf_core.aid.rows import FILES, Copy, Holding, ids_of
from sirf_core.aid.status_rows import StatusRows
from sirf_core.aid.trouble_rows import TroubleRows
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
        self.trouble, self.status = TroubleRows(db), StatusRows(db)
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
            f" WHERE copy IN ({ids_of(copies)}) AND state != 'DESTROYED'"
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
            f" WHERE copy IN ({ids_of(copies)}) AND role = 'content' GROUP BY version_id"
        )
        return (Holding(*row[1:])._replace(removed=bool(row[0])) for row in rows)

    def expect(self, copy: Copy, holdings: Iterable[Holding], among: Sequence[Copy]) -> None:
        """Have a copy miss each of these files of which none of the others has heard."""
        fields, marks = ", ".join(Holding._fields), ", ".join("?" for _ in Holding._fields)
        self._db.executemany(
            f"INSERT OR IGNORE INTO holdings (copy, {fields}) SELECT ?, {marks} WHERE NOT EXISTS"
            f" (SELECT 1 FROM holdings WHERE version_id = ? AND copy IN ({ids_of(among)}))",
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
            f" WHERE copy IN ({ids_of(copies)}) AND (vanished OR {_RETIRED}) AND {FILES}"
            " AND NOT EXISTS (SELECT 1 FROM holdings WHERE version_id = o.version_id"
            f" AND NOT vanished AND NOT {_RETIRED} AND (removed OR copy IN ({ids_of(copies)})))"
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
            f"SELECT count(*) FROM holdings AS o WHERE copy = ? AND {FILES} AND NOT removed"
            " AND NOT EXISTS (SELECT 1 FROM holdings WHERE version_id = o.version_id"
            f" AND copy IN ({ids_of(others)}) AND NOT vanished AND NOT {_RETIRED})",
            [copy.id],
        ).fetchone()
        return int(number)

    def removed_from(self, copies: Sequence[Copy], sources: Sequence[Copy]) -> list[bytes]:
        """Return the names of the files that none of these has any more, but a source has."""
        rows = self._db.execute(
            f"SELECT DISTINCT name FROM holdings AS o WHERE copy IN ({ids_of(copies)}) AND {FILES}"
            " AND removed AND NOT vanished AND EXISTS (SELECT 1 FROM holdings"
            f" WHERE version_id = o.version_id AND copy IN ({ids_of(sources)}) AND NOT removed)"
            " AND NOT EXISTS (SELECT 1 FROM holdings"
            f" WHERE version_id = o.version_id AND copy IN ({ids_of(copies)}) AND NOT removed)"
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
