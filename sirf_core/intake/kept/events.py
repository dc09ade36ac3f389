"""Which events concern which versions. Each commit record is read once for that."""

from __future__ import annotations

import heapq
import threading
from collections.abc import Sequence
from contextlib import closing

from sirf_core.catalog import compact
from sirf_core.container import layout
from sirf_core.container.history import History, Link, LogEvent
from sirf_core.container.objects import problem_for
from sirf_core.container.records import Record
from sirf_core.errors import Conflict, Damaged, NotFound, Offline, Refused
from sirf_core.intake.kept.contents import KeptContents
from sirf_core.intake.kept.scratch_db import ScratchDb, as_key
from sirf_core.intake.kept.state import KeptState
from sirf_core.model.entry import Entry
from sirf_core.model.events import Event
from sirf_core.results import Finding

_SCHEMA = """
CREATE TABLE events (number INTEGER PRIMARY KEY, event BLOB);
CREATE TABLE links (version BLOB, number INTEGER, PRIMARY KEY (version, number)) WITHOUT ROWID
"""
_SHARED = ("id", "time", "type", "type_uri", "outcome", "detail", "agents", "request", "extra")
_AT_ONCE = 5000


class EventIndex:
    """Records are read without the guard, so commits go on meanwhile."""

    def __init__(self, state: KeptState) -> None:
        self._state, self._lock = state, threading.Lock()
        self._db = ScratchDb(_SCHEMA)
        self._of: KeptContents | None = None
        self._read_up_to = self._count = 0
        self._unread: dict[str, Finding] = {}
        self._is_closed = False

    def history(self, versions: Sequence[Entry]) -> History:
        with self._lock:
            self._read_on()
            found: dict[str, LogEvent] = {}
            query = "SELECT event FROM links JOIN events USING (number) WHERE version = ?"
            for entry in versions:
                link = Link(entry.name, entry.version, entry.version_id, entry.message)
                for (line,) in self._db.run(query, as_key(entry.version_id)):
                    event = compact.decode(line, LogEvent)
                    if link not in (objects := found.setdefault(event.id, event).objects):
                        objects.append(link)
            return History(
                container=self._state.container.description.id,
                versions=list(versions),
                events=_in_order(list(found.values())),
                findings=list(self._unread.values()),
            )

    def _read_on(self) -> None:
        state = self._state
        with state.guard:
            again = list(state.contents.named(self._unread))
        for entry in again:  # it may have been mended
            self._read(entry)
        while True:
            with state.guard:
                if self._of is not state.contents:  # which numbers its entries anew
                    self._of, self._read_up_to = state.contents, 0
                records = state.contents.records_after(self._read_up_to)
            for number, entry in records:
                if self._is_closed:
                    raise Conflict(f"{state.container.name} has been closed")
                self._read(entry)
                self._read_up_to = number
            if len(records) < 100:  # or else a busy writer would keep this going
                return

    def _read(self, entry: Entry) -> None:
        if not entry.removed and layout.RECORD.fullmatch(entry.version_id):
            try:
                with closing(Record.fetch(self._state.store, entry.key, entry.size)) as record:
                    self._enter(record)
            except (NotFound, Damaged, Offline, Refused) as error:
                finding = problem_for(error, entry.key).finding(entry)
                if entry.version_id not in self._unread:
                    self._state.notice(finding)
                self._unread[entry.version_id] = finding
                return
        self._unread.pop(entry.version_id, None)

    def _enter(self, record: Record) -> None:
        events: list[tuple[int, bytes]] = []
        links: list[tuple[bytes, int]] = []
        header = record.header
        for item in record.items():
            if isinstance(item, Event):
                fields = {name: getattr(item, name) for name in _SHARED}
                event = LogEvent(**fields, container=header.container, commit=header.sequence)
                self._count += 1
                events.append((self._count, compact.encode(event)))
            elif events and item.role == "content":
                links.append((as_key(item.version_id), self._count))
            if len(links) >= _AT_ONCE:
                self._db.insert("OR IGNORE INTO links", links)
                links = []
        self._db.insert("INTO events", events)
        self._db.insert("OR IGNORE INTO links", links)

    def close(self) -> None:
        self._is_closed = True  # so that it need not wait for a whole log to be read
        with self._lock:
            self._db.close()


def _in_order(events: list[LogEvent]) -> list[LogEvent]:
    """Commits order the events of one container. Times only interleave those of several."""
    of_each: dict[str, list[LogEvent]] = {}
    for event in sorted(events, key=lambda event: (event.commit, event.time)):
        of_each.setdefault(event.container, []).append(event)
    return list(heapq.merge(*of_each.values(), key=lambda event: event.time))
