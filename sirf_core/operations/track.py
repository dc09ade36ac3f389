"""``track``: entering containers in the finding aid."""

from __future__ import annotations

from contextlib import closing

from sirf_core.aid import database, tracking
from sirf_core.aid.status import FILES
from sirf_core.container.opening import Location, open_container, store_at
from sirf_core.errors import Refused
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
