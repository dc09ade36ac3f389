"""Keeping the finding aid in step with the containers that it tracks."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterable, Mapping
from typing import Any

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.model import names, times
from sirf_core.model.entry import Entry

DEFAULT_INTERVAL = 365 * 86400.0
_COLUMNS = (
    *("copy", "version_id", "created", "name", "folded", "kind", "role", "version", "size"),
    *("modified", "media_type", "format_id", "terms", "removed", "checked", "condition"),
)
_UPSERT = f"""
    INSERT INTO holdings ({", ".join(_COLUMNS)}) VALUES ({", ".join("?" * len(_COLUMNS))})
    ON CONFLICT DO UPDATE SET
        {", ".join(f"{name} = excluded.{name}" for name in _COLUMNS[2:-2])},
        condition = iif(excluded.checked >= checked, excluded.condition, condition),
        checked = max(checked, excluded.checked)
"""


def fold(text: str) -> str:
    return text.lower() if text.isascii() and text.isprintable() else _fold(text)


def _fold(text: str) -> str:
    return names.normal(names.readable(text).casefold())


def place_of(container: Container) -> bytes:
    medium = container.medium
    place = medium.identifier or (medium.path and os.path.realpath(medium.path))
    return names.to_bytes(place or container.store.location.partition("?")[0].rstrip("/"))


def tracked(db: sqlite3.Connection, container: Container) -> sqlite3.Row | None:
    rows: list[sqlite3.Row] = [
        *db.execute("SELECT * FROM copies WHERE place = ?", [place_of(container)])
    ]
    return rows[0] if rows else None


def is_present(path: bytes) -> bool:
    """An empty folder is taken for a mount point without its disk."""
    try:
        with os.scandir(path) as found:
            return any(found)
    except OSError:
        return os.path.isfile(path)


def note_absence(db: sqlite3.Connection, location: str) -> str | None:
    """Flag what was tracked at a location that now holds no container, unless it is offline."""
    found = db.execute("SELECT * FROM copies WHERE location = ?", [names.to_bytes(location)])
    for row in found.fetchall():
        if row["medium"] != "tape" and (row["path"] is None or is_present(row["path"])):
            alert = "the container is no longer there"
            db.execute("UPDATE copies SET alert = ? WHERE id = ?", [alert, row["id"]])
            return str(row["label"])
    return None


def enter(db: sqlite3.Connection, container: Container) -> sqlite3.Row:
    """Return a container's row, making an empty one if it has none."""
    medium, container_id = container.medium, container.description.id
    if tracked(db, container) is None:
        for row in db.execute("SELECT * FROM copies WHERE container_id = ?", [container_id]):
            if row["path"] and not medium.identifier and not os.path.exists(row["path"]):
                # It was moved, and must not be counted twice.
                db.execute(
                    "UPDATE copies SET place = ? WHERE id = ?", [place_of(container), row["id"]]
                )
                break
    label = medium.label or os.path.basename(container.name.partition("?")[0].rstrip("/"))
    db.execute(
        "INSERT OR IGNORE INTO copies (place, location, medium, label, interval, container_id)"
        " VALUES (?, '', ?, ?, ?, ?)",
        [place_of(container), medium.kind, names.readable(label), DEFAULT_INTERVAL, container_id],
    )
    row = tracked(db, container)
    assert row is not None
    return row


def suspicion(row: sqlite3.Row, container: Container) -> str | None:
    """Say how a container fails to be the one that was last seen in its place, or a later one."""
    description = container.description
    marks = row["mark"].split()
    records = list(filter(layout.RECORD.fullmatch, marks))
    if row["container_id"] != description.id:
        return f"it was swapped: this is container {description.id}, not {row['container_id']}"
    if lost := [key for key in records if not description.includes(key)]:
        return f"it was rolled back: commit {layout.sequence_of(lost[-1])} was seen and is gone"
    if marks and not records and not description.last_commits and marks != [container.mark]:
        return "its catalog is not the one that was last seen"
    return None


def update(db: sqlite3.Connection, row: sqlite3.Row, container: Container) -> str | None:
    """Bring a tracked container's rows up to date, or note and return why it is suspect."""
    alert = suspicion(row, container)
    if alert or container.faults:
        alert_text = alert or f"{container.faults[0].name}: {container.faults[0].detail}"
        db.execute(
            "UPDATE copies SET alert = ? WHERE id = ?", [names.readable(alert_text), row["id"]]
        )
        return alert
    description, path = container.description, container.medium.path
    if row["mark"] != container.mark:
        from_catalog = row["mark"] and row["mark"] == container.catalog_mark
        entries = container.contents.differences() if from_catalog else container.contents
        db.executemany(_UPSERT, (_holding(row["id"], e) for e in entries if _is_wanted(e)))
    span = description.storage.span
    fields: dict[str, Any] = {
        "location": names.to_bytes(container.name),
        "path": path and os.fsencode(path),
        "container_id": description.id,
        "collection_id": description.collection_id,
        "collection": names.readable(description.collection_name),
        "state": description.state.name,
        "mark": container.mark,
        "span_set": span and span.set_id,
        "span_number": description.span_number,
        "alert": None,
    }
    if changed := {name: value for name, value in fields.items() if row[name] != value}:
        settings = ", ".join(f"{name} = ?" for name in changed)
        db.execute(f"UPDATE copies SET {settings} WHERE id = ?", [*changed.values(), row["id"]])
    return None


def _is_wanted(entry: Entry) -> bool:
    return entry.role in ("content", "manifest")


def _holding(copy: int, entry: Entry) -> tuple[object, ...]:
    terms = [entry.version_id, entry.logical_id, *entry.digests.values()]
    terms += [identifier.value for identifier in entry.identifiers]
    return (
        copy,
        names.readable(entry.version_id),
        entry.created or "",
        names.to_bytes(entry.name),
        fold(entry.name),
        entry.kind,
        entry.role,
        min(entry.version, 1 << 62),
        entry.size and min(entry.size, 1 << 62),
        None if entry.mtime_ns is None else times.from_nanoseconds(entry.mtime_ns),
        entry.media_type and fold(entry.media_type),
        entry.format_id and fold(entry.format_id),
        "\n" + "\n".join(map(fold, terms)) + "\n",
        entry.removed is not None,
        # An object without a digest has never been verified, whatever its catalog says.
        (entry.checked or "").rstrip("Z") if entry.digests else "",
        entry.condition,
    )


def note_checks(
    db: sqlite3.Connection, copy: int, good: Iterable[str], failed: Mapping[str, str]
) -> None:
    now = times.precise_now().rstrip("Z")
    statement = "UPDATE holdings SET checked = ?, condition = ? WHERE copy = ? AND version_id = ?"
    db.executemany(statement, ((now, None, copy, names.readable(key)) for key in good))
    db.executemany(
        statement, ((now, how, copy, names.readable(key)) for key, how in failed.items())
    )


def last_checks(db: sqlite3.Connection, copy: int) -> dict[str, str]:
    rows = db.execute("SELECT version_id, checked FROM holdings WHERE copy = ?", [copy])
    return {row[0]: row[1] for row in rows}
