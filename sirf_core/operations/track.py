"""``track``: entering containers in the finding aid."""

from __future__ import annotations

import os
from contextlib import closing

from sirf_core.aid import database, tracking
from sirf_core.aid.status import FILES
from sirf_core.container.opening import Location, open_container, store_at
from sirf_core.errors import NotFound, Refused
from sirf_core.model import names
from sirf_core.results import Finding, Result
from sirf_core.units import parse_duration


class TrackResult(Result, kw_only=True):
    label: str
    site: str
    interval_seconds: float
    collection: str
    objects: int


def track(
    location: Location,
    *,
    label: str | None = None,
    site: str | None = None,
    interval: str | None = None,
    accept: bool = False,
) -> TrackResult:
    """Enter a container in the finding aid, or change how it is entered. It is only read.

    One that was swapped or rolled back is a finding, until ``accept`` takes it as it now is.
    """
    seconds = None if interval is None else parse_duration(interval)
    if seconds is not None and seconds <= 0:
        raise Refused("the interval between checks must be longer than nothing")
    settings = (label and names.readable(label), site and names.readable(site), seconds)
    with (
        store_at(location) as store,
        closing(open_container(store)) as container,
        database.connect(create=True) as db,
    ):
        container.require_sound()
        copy = (row := tracking.enter(db, container))["id"]
        if accept and tracking.suspicion(row, container):
            db.execute("DELETE FROM holdings WHERE copy = ?", [copy])
            forget = "UPDATE copies SET container_id = ?, mark = '' WHERE id = ?"
            db.execute(forget, [container.description.id, copy])
        db.execute(
            "UPDATE copies SET label = coalesce(?, label), site = coalesce(?, site),"
            " interval = coalesce(?, interval) WHERE id = ?",
            [*settings, copy],
        )
        alert = tracking.update(db, tracking.enter(db, container), container)
        row = tracking.enter(db, container)
        held = f"SELECT count(*) FROM holdings WHERE copy = ? AND {FILES} AND NOT removed"
        result = TrackResult(
            label=row["label"],
            site=row["site"],
            interval_seconds=row["interval"],
            collection=row["collection"],
            objects=db.execute(held, [copy]).fetchone()[0],
        )
        if alert:
            detail = f"{alert}; --accept takes it as it now is"
            result.findings.append(Finding(container.name, None, "damaged", detail))
    return result


def untrack(which: str | os.PathLike[str]) -> None:
    """Take the container with this label or location out of the finding aid. It may be absent."""
    text = os.fspath(which)
    path = os.fsencode(
        os.path.abspath(text.partition(":")[2] if text.startswith("ltfs") and ":" in text else text)
    )
    with database.connect() as db:
        found = db.execute(
            "SELECT id FROM copies WHERE label = ? OR container_id = ? OR location = ? OR path = ?",
            [names.readable(text), names.readable(text), names.to_bytes(text), path],
        ).fetchall()
        if not found:
            raise NotFound(f"the finding aid has no container {text}; sirf status lists them")
        if len(found) > 1:
            raise Refused(f"{text} fits {len(found)} containers; give a label or identifier of one")
        db.execute("DELETE FROM copies WHERE id = ?", [found[0][0]])
