"""``find``: searching every tracked container, present or on a shelf."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Literal

from msgspec import Struct

from sirf_core.aid import database
from sirf_core.aid.tracking import fold, is_present
from sirf_core.errors import Refused
from sirf_core.model import names, times

Field = Literal["name", "digest", "identifier", "format", "date"]
_PERIOD = r"\d{4}(?:-\d\d(?:-\d\d)?)?"
_Test = tuple[str, list[str]]


class Holder(Struct, kw_only=True):
    label: str
    site: str
    medium: str
    location: str
    online: bool | None
    """Whether its path is there now; None for a cloud or a drive, which are not asked."""
    last_check: str | None
    condition: str | None


class Hit(Struct, kw_only=True):
    name: str
    kind: str
    version: int
    version_id: str
    size: int | None
    modified: str | None
    created: str | None
    media_type: str | None
    format_id: str | None
    collection: str
    copies: list[Holder]


def find(query: Sequence[str] | str, *, by: Field | None = None) -> Iterator[Hit]:
    """Yield, in name order, each version that matches every word, with the copies that hold it.

    A word is part of a name or a pattern for it, a digest or its first eight digits or more, an
    identifier, a media type or PRONOM identifier, or a date or ``FROM..TO``. ``by`` picks one.
    """
    words = [query] if isinstance(query, str) else query
    if not words or not all(word.strip() for word in words):
        raise Refused("give something to search for; '*' finds everything")
    tests = [_any_of(word, by) for word in words]
    statement = (
        "SELECT * FROM holdings JOIN copies ON copy = id WHERE role = 'content' AND NOT removed"
        f" AND {' AND '.join(test for test, _ in tests)} ORDER BY name, version, version_id, label"
    )
    with database.connect() as db:
        if not db.execute("SELECT 1 FROM copies").fetchone():
            raise Refused("the finding aid is empty; enter containers with sirf track")
        rows = db.execute(statement, [value for _, values in tests for value in values])
        for _, group in groupby(rows, lambda row: (row["version_id"], row["created"])):
            held = list(group)
            plain = ("kind", "version", "version_id", "size", "modified", "media_type", "format_id")
            yield Hit(
                **{name: held[0][name] for name in (*plain, "collection")},
                name=names.from_bytes(held[0]["name"]),
                created=held[0]["created"] or None,
                copies=[_holder(row) for row in held],
            )


def _any_of(word: str, by: Field | None) -> _Test:
    text = fold(word)
    is_pattern = bool(set(text) & set("*?["))
    tests: dict[str, _Test] = {
        "name": ("instr(folded, ?)", [text]),
        "identifier": ("instr(terms, ?)", [f"\n{text}\n"]),
        "format": ("format_id = ? OR media_type GLOB ?", [text, text]),
    }
    if is_pattern:
        pattern = text.replace("[!", "[^")
        tests["name"] = (
            "instr(folded, ?) OR folded GLOB ? OR folded GLOB ?",
            [text, pattern, f"*/{pattern}"],
        )
    if digest := re.fullmatch(r"(?:[a-z0-9-]+:)?([0-9a-f]{8,})", text):
        tests["digest"] = ("instr(terms, ?)", [f"\n{digest[1]}"])
    if dates := re.fullmatch(f"({_PERIOD})|({_PERIOD})?\\.\\.({_PERIOD})?", text):
        first, last = dates[1] or dates[2] or "0", (dates[1] or dates[3] or "9999") + "~"
        tests["date"] = ("modified BETWEEN ? AND ? OR created BETWEEN ? AND ?", [first, last] * 2)
    if by == "date" and by not in tests:
        day = times.parse_date(word, end_of_day=False)[:10]
        return _any_of(day, by)
    if by and by not in tests:
        raise Refused(f"'{word}' is not a digest, or at least its first eight digits")
    chosen = [tests[by]] if by else list(tests.values())
    return f"({' OR '.join(test for test, _ in chosen)})", [
        v for _, values in chosen for v in values
    ]


def is_online(row: sqlite3.Row) -> bool | None:
    """A mount point is there whichever cartridge is in the drive, so it says nothing."""
    if row["path"] is None or row["location"].startswith(b"ltfs:"):
        return None
    return is_present(row["path"])


def as_time(checked: str | None) -> str | None:
    return times.to_seconds(checked) if checked else None


def _holder(row: sqlite3.Row) -> Holder:
    return Holder(
        label=row["label"],
        site=row["site"],
        medium=row["medium"],
        location=names.from_bytes(row["location"]),
        online=is_online(row),
        last_check=as_time(row["checked"]),
        condition=row["condition"] or ("suspect" if row["alert"] else None),
    )
