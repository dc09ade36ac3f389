"""``status``: how safe each collection is, by what the finding aid last saw."""

from __future__ import annotations

import os
import sqlite3
from datetime import UTC, datetime, timedelta

from msgspec import Struct

from sirf_core.aid import database
from sirf_core.aid.search import as_time, is_online
from sirf_core.errors import Refused
from sirf_core.model import names
from sirf_core.results import Finding, Result
from sirf_core.units import count

FILES = "role = 'content' AND kind = 'file'"


class CopyStatus(Struct, kw_only=True):
    label: str
    container_id: str
    medium: str
    site: str
    location: str
    state: str
    online: bool | None
    span_number: int | None
    objects: int
    bytes: int
    oldest_check: str | None
    last_check: str | None
    interval_seconds: float
    overdue: int
    """Objects whose last check is older than the interval."""
    damaged: int
    missing: int
    alert: str | None

    @property
    def summary(self) -> str:
        marks = {
            "suspect": self.alert,
            "damaged": self.damaged,
            "objects lost": self.missing,
            "overdue": self.overdue,
        }
        words = [mark for mark, true in marks.items() if true]
        words = words or ["good"] * (self.state != "DESTROYED")
        words += ["offline"] * (self.online is False)
        return ", ".join(words + [self.state.lower()] * (self.state != "ACTIVE"))


class Shortfall(Struct, frozen=True):
    name: str
    version: int
    version_id: str
    verified_copies: int


class CollectionStatus(Struct, kw_only=True):
    name: str
    id: str
    objects: int = 0
    bytes: int = 0
    copies: list[CopyStatus] = []
    short: list[Shortfall] = []
    lingering: int = 0
    """Objects that were removed from one copy, and that others still hold."""


class StatusResult(Result, kw_only=True):
    """A finding's status is ``short``, ``overdue``, ``damaged``, ``missing`` or ``suspect``."""

    required_copies: int
    collections: list[CollectionStatus] = []


def status(*, copies: int = 1, report: str | os.PathLike[str] | None = None) -> StatusResult:
    """Report on every tracked collection, without touching any container.

    A copy of an object counts as verified if its last check was good and is not overdue. Being
    offline takes nothing from it.
    """
    if copies < 1:
        raise Refused("the number of copies must be at least 1")
    result = StatusResult(required_copies=copies)
    with database.connect() as db:
        now = datetime.now(UTC).replace(tzinfo=None)
        db.execute("CREATE TEMP TABLE due (copy INTEGER PRIMARY KEY, since TEXT)")
        collections: dict[str, CollectionStatus] = {}
        for row in db.execute("SELECT * FROM copies ORDER BY collection, label").fetchall():
            since = (now - timedelta(seconds=min(row["interval"], 3e10))).isoformat()
            db.execute("INSERT INTO due VALUES (?, ?)", [row["id"], since])
            collection = CollectionStatus(name=row["collection"], id=row["collection_id"])
            collections.setdefault(collection.id, collection).copies.append(_copy(db, row, since))
        result.collections = list(collections.values())
        for collection in result.collections:
            _count_copies(db, collection, copies)
            result.findings += _findings(collection, copies)
            if collection.lingering:
                result.notes.append(
                    f"{collection.name}: {count(collection.lingering, 'object')} removed from one "
                    "copy but still in others; sirf diff names them, and they are not counted"
                )
        if not collections:
            result.notes.append("the finding aid is empty; enter containers with sirf track")
        if report is not None:
            from sirf_core.reports.status_report import write_status_report

            write_status_report(report, db, result)
    return result


def _copy(db: sqlite3.Connection, row: sqlite3.Row, since: str) -> CopyStatus:
    totals = db.execute(
        "SELECT count(*), total(size), min(checked), max(checked), total(checked < ?),"
        " total(condition IS 'damaged'), total(condition IS 'missing')"
        f" FROM holdings WHERE copy = ? AND {FILES} AND NOT removed",
        [since, row["id"]],
    ).fetchone()
    plain = ("label", "container_id", "medium", "site", "state", "span_number", "alert")
    return CopyStatus(
        **{name: row[name] for name in plain},
        location=names.from_bytes(row["location"]),
        online=is_online(row),
        interval_seconds=row["interval"],
        objects=totals[0],
        bytes=int(totals[1]),
        oldest_check=as_time(totals[2]),
        last_check=as_time(totals[3]),
        overdue=int(totals[4]),
        damaged=int(totals[5]),
        missing=int(totals[6]),
    )


def _count_copies(db: sqlite3.Connection, collection: CollectionStatus, required: int) -> None:
    """Count the copies, in any tracked container, of each object that is meant to be kept.

    Removing an object from one copy disposes of it. Destroying a copy only retires a medium.
    """
    rows = db.execute(
        f"""
        SELECT name, version, version_id, size, (
            SELECT count(*) FROM holdings AS h JOIN copies ON h.copy = id JOIN due USING (copy)
            WHERE h.version_id = o.version_id AND h.created = o.created AND NOT h.removed
                AND h.condition IS NULL AND h.checked >= since AND alert IS NULL
        ), max(removed) FROM holdings AS o JOIN copies ON copy = id
        WHERE collection_id = ? AND {FILES} AND state != 'DESTROYED'
        GROUP BY version_id, created HAVING NOT min(removed) ORDER BY name, version
        """,
        [collection.id],
    )
    for name, version, version_id, size, verified, disposed_of in rows:
        if disposed_of:
            collection.lingering += 1
            continue
        collection.objects += 1
        collection.bytes += size or 0
        if verified < required:
            collection.short.append(
                Shortfall(names.from_bytes(name), version, version_id, verified)
            )


def _findings(collection: CollectionStatus, required: int) -> list[Finding]:
    found = []
    for copy in collection.copies:
        if copy.alert:
            found.append(Finding(copy.label, None, "suspect", copy.alert))
        for what, number in (("damaged", copy.damaged), ("missing", copy.missing)):
            if number:
                found.append(Finding(copy.label, None, what, f"{count(number, 'object')} {what}"))
        if copy.overdue:
            detail = f"{count(copy.overdue, 'object')} overdue for a check"
            found.append(Finding(copy.label, None, "overdue", detail))
    if collection.short:
        wanted = count(required, "verified copy", "verified copies")
        detail = f"{count(len(collection.short), 'object')} with fewer than {wanted}"
        found.append(Finding(collection.name, None, "short", detail))
    return found
