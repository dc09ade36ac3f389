"""The points in a collection's history: each is an ``add``, in any copy, and what it looked at."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any

from msgspec import Struct

from sirf_core.container.records import Record
from sirf_core.model.entry import Entry
from sirf_core.model.events import Event

_OF_AN_ADD = ("ingestion", "filename change", "metadata modification", "accession")


class Point(Struct, kw_only=True):
    time: str
    names: list[str]
    """The files and folders that were added."""
    container: str
    commit: int
    record: str
    finished: bool = True
    noted_absences: bool = True
    """Format 1 and other software did not note what had left a folder."""


def looked_at(tops: Sequence[str], *, finished: bool) -> dict[str, Any]:
    """Return the ``extra`` of an event that makes its commit a point."""
    return {"lookedAt": list(tops), "finished": finished}


class PointFinder:
    def __init__(self) -> None:
        self._found: dict[str, list[Point]] = {}
        self._after: dict[str, tuple[str, list[str]]] = {}
        """Each record's time, and the records of any container that it was made in sight of."""

    def read(self, record: Record, items: Iterable[Event | Entry]) -> None:
        """Go through all the items of a record."""
        header, first, stated, tops, counts = record.header, None, None, set(), False
        is_copy, known = False, list(header.previous)
        self._after[record.version_id] = header.time, known
        for item in items:
            if not isinstance(item, Event):
                if item.role == "log":
                    known.append(item.version_id)
                elif counts and not stated and item.role == "content":
                    tops.add(item.name.partition("/")[0])
                continue
            # Only format 1 has an add that says so by nothing but new times.
            counts = item.type == "metadata modification" and header.format == 1
            counts |= item.type in ("ingestion", "accession")
            is_copy |= item.type == "replication"
            if item.type in _OF_AN_ADD and _is_statement(item.extra):
                stated = item
            first = first or (item if counts else None)
        if is_copy or not (event := stated or first) or not (stated or tops):
            return
        point = Point(
            time=header.time,
            names=stated.extra["lookedAt"] if stated else sorted(tops),
            container=header.container,
            commit=header.sequence,
            record=record.version_id,
            finished=not stated or stated.extra.get("finished") is True,
            noted_absences=bool(stated) or (header.format > 1 and event.type == "ingestion"),
        )
        self._found.setdefault(event.request if stated else record.version_id, []).append(point)

    def points(self) -> list[Point]:
        """A point follows all that it was made in sight of. Times order only the others."""
        ranks: dict[str, tuple[str, int]] = {}
        graph = {key: known for key, (_, known) in self._after.items()}
        with suppress(CycleError):  # which only a forged record can make
            for key in TopologicalSorter(graph).static_order():
                time, known = self._after.get(key, ("", []))
                latest, depth = max((ranks[earlier] for earlier in known), default=("", 0))
                ranks[key] = max(time, latest), depth + 1
        # The checkpoints of a long add are no points of their own.
        last = (max(some, key=lambda point: point.commit) for some in self._found.values())
        return sorted(last, key=lambda point: ranks.get(point.record, (point.time, 0)))


def _is_statement(extra: dict[str, Any]) -> bool:
    tops = extra.get("lookedAt")
    return isinstance(tops, list) and all(isinstance(top, str) for top in tops)
