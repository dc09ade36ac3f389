"""The events of a container and of every container that it was copied from."""

from __future__ import annotations

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import closing
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.objects import problem_for
from sirf_core.container.points import Point, PointFinder
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.records import Record, is_own_record
from sirf_core.container.versions import Selection, Versions
from sirf_core.errors import Damaged, NotFound, Offline, Refused
from sirf_core.model.entry import Entry
from sirf_core.model.events import Agent, Event
from sirf_core.model.names import ancestors
from sirf_core.results import Result


class Link(Struct, frozen=True, gc=False):
    name: str
    version: int
    version_id: str
    message: str | None = None
    """The comment that the version was added with."""
    role: str = "outcome"


class LogEvent(Struct, kw_only=True):
    id: str
    time: str
    type: str
    type_uri: str
    outcome: str
    detail: str
    agents: list[Agent]
    container: str
    """The identifier of the copy in which it happened."""
    commit: int
    request: str
    objects: list[Link] = []
    extra: dict[str, Any] = {}


class History(Result, kw_only=True):
    container: str
    versions: list[Entry] = []
    events: list[LogEvent] = []
    """Oldest first."""
    points: list[Point] = []
    """The adds whose trees ``as_of`` can give, oldest first."""


def history_of(container: Container, wanted: Sequence[str], *, links: bool) -> History:
    history = History(container=container.description.id)
    selection = Selection(container, wanted, roles=("content", "manifest"))
    selection.require_all()
    if links or wanted:
        history.versions = [entry for versions in selection for entry in versions]
    if wanted:
        history.versions += _under_other_names(container, history.versions)
    history.notes += filter(None, map(selection.versions.fork, sorted(selection.versions.names)))
    reader, finder = _Reader(history), PointFinder()
    for record, own in read_records(container, history):
        with closing(record):
            place = history.container if own else record.header.container
            finder.read(record, reader.passing(record, place))
    around = {name for e in history.versions if wanted for name in (e.name, *ancestors(e.name))}
    history.points = [p for p in finder.points() if not wanted or not around.isdisjoint(p.names)]
    history.events = [event for event in reader.events() if event.objects or not wanted]
    return history


def _under_other_names(container: Container, versions: list[Entry]) -> list[Entry]:
    """Return the versions that these files had before they were moved."""
    moved, known = {e.logical_id for e in versions if e.moved_from}, {e.name for e in versions}
    found = container.contents.find((), sorted(moved)) if moved else ()
    others = Versions(e for e in found if e.logical_id in moved and e.name not in known)
    return [entry for some in others for entry in some]


def heard_of(container: Container, result: Result) -> Iterator[Entry]:
    """Yield the files, folders and links in the history that a container has from others.

    None is a tombstone, since only the container's own removals count.
    """
    for record, _ in read_records(container, result, own=False):
        with closing(record):
            for item in record.items():
                if isinstance(item, Entry) and item.role == "content":
                    yield replace(item, removed=None, condition=None)


def read_records(
    container: Container, history: Result, *, own: bool = True, only: Set[str] | None = None
) -> Iterator[tuple[Record, bool]]:
    """Yield each readable record, and whether it is the container's own."""
    found = container.contents.find(["log"])  # which is also how the role is written
    logs = EntryMap(
        e
        for e in found
        if e.role == "log" and not e.removed and (own or not is_own_record(e))
        if only is None or e.version_id in only
    )
    for entry in map(logs.at, in_reading_order(container.store, logs)):
        if not layout.RECORD.fullmatch(entry.version_id):
            history.notes.append(f"sirf cat shows the audit log {entry.name}, of another form")
            continue
        try:
            yield Record.fetch(container.store, entry.key, entry.size), is_own_record(entry)
        except (NotFound, Damaged, Offline, Refused) as error:
            history.findings.append(problem_for(error, entry.key).finding(entry))
            container.notice(history.findings[-1:])


class _Reader:
    def __init__(self, history: History) -> None:
        self._links = {
            e.version_id: Link(e.name, e.version, e.version_id, e.message) for e in history.versions
        }
        self._files = sorted(e.version_id for e in history.versions if e.kind == "file")
        self._events: list[tuple[LogEvent, Event]] = []
        # By container and version, the commits in which it arrived and left.
        self._arrived: dict[tuple[str, str], int] = {}
        self._left: dict[tuple[str, str], int] = {}

    def passing(self, record: Record, container: str) -> Iterator[Event | Entry]:
        """Take in a record's items, and yield each."""
        sequence, current = record.header.sequence, None
        for item in record.items():
            yield item
            if isinstance(item, Event):
                shared = (
                    "id",
                    "time",
                    "type",
                    "type_uri",
                    "outcome",
                    "detail",
                    "agents",
                    "request",
                )
                fields = {name: getattr(item, name) for name in (*shared, "extra")}
                current = LogEvent(**fields, container=container, commit=sequence)
                self._events.append((current, item))
            elif current and (link := self._links.get(item.version_id)):
                current.objects.append(link)
                place = (container, item.version_id)
                when = self._left if item.removed else self._arrived
                when[place] = min(sequence, when.get(place, sequence))

    def events(self) -> Iterator[LogEvent]:
        for shown, event in self._in_order():
            checked = [key for key in event.failed if key in self._links]
            # A range takes in only what that container held at the time.
            for first, last in event.checked:
                inside = self._files[
                    bisect_left(self._files, first) : bisect_right(self._files, last)
                ]
                checked += (key for key in inside if self._held(shown, key))
            for key in checked:
                link = self._links[key]
                shown.objects.append(Link(link.name, link.version, key, link.message, "source"))
            shown.objects.sort(key=lambda link: (link.name, link.version))
            yield shown

    def _in_order(self) -> Iterable[tuple[LogEvent, Event]]:
        """Commits order the events of one container. Times only interleave those of several."""
        of_each: dict[str, list[tuple[LogEvent, Event]]] = {}
        for pair in sorted(self._events, key=lambda pair: (pair[0].commit, pair[1].time)):
            of_each.setdefault(pair[0].container, []).append(pair)
        return heapq.merge(*of_each.values(), key=lambda pair: pair[1].time)

    def _held(self, event: LogEvent, key: str) -> bool:
        place, later = (event.container, key), event.commit + 1
        return self._arrived.get(place, later) <= event.commit < self._left.get(place, later)
