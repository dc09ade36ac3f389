"""One commit of a container that is kept open: objects and events that go on record together."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

from sirf_core.container import erasure
from sirf_core.container.changes import checked_text
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.container.sinks import LooseSink
from sirf_core.container.versions import Versions, latest
from sirf_core.container.writer import Writer
from sirf_core.digests import DEFAULT, HashingReader, digest, parse_algorithms
from sirf_core.errors import Conflict, NotFound, Refused, SirfError
from sirf_core.intake.formats import guess_media_type
from sirf_core.intake.metadata import Describer, Metadata
from sirf_core.model import names, times
from sirf_core.model.entry import Entry
from sirf_core.model.events import EVENT_TYPES, Event, new_event
from sirf_core.model.identifiers import new_identifier
from sirf_core.store import Readable
from sirf_core.store.retry import retry
from sirf_core.units import count, format_size

_OUTCOMES = ("success", "warning", "failure")
_MOST_EXTRA = 256 << 10


class _Noted(NamedTuple):
    event: Event
    about: set[str]


class Commit:
    """Gathers what one commit holds. It is for one thread, and nothing shows until it ends."""

    def __init__(self, writer: Writer, guard: AbstractContextManager[object]) -> None:
        """``guard`` is held whenever the container's entries are read or changed."""
        self._writer, self._guard = writer, guard
        self._new: dict[str, Entry] = {}
        self._folders: set[str] = set()
        self._events: list[_Noted] = []
        self._is_open, self._is_recorded = True, False
        self._error: SirfError | None = None

    def add(
        self,
        name: str,
        data: bytes | Readable,
        *,
        digests: Iterable[str] | str = DEFAULT,
        metadata: Metadata | None = None,
    ) -> Entry:
        """Store bytes, or what a stream holds, as the next version of a file."""
        self._require_open()
        algorithms, describer = parse_algorithms(digests) or (DEFAULT,), Describer(metadata, [name])
        if not names.is_relative_path(name):
            raise Refused(f"'{name}' cannot be a name; give a relative one without . or ..")
        if self._is_in_the_way(name):
            raise Refused(f"{name} cannot be in one commit with itself, or a file above or beneath")
        with self._guard:
            describer.resolve(self._writer.container)
            last, commit = self._last_version(name), self._writer.container.next_commit
        now = times.now()
        entry = Entry(
            version_id=new_identifier(),
            logical_id=last.logical_id if last else new_identifier(),
            name=name,
            version=last.version + 1 if last else 1,
            parent_id=last.version_id if last else None,
            created=now,
            checked=now,
            checked_in=commit,
            media_type=guess_media_type(name),
        )
        describer.describe(entry, last)
        self._store(entry, data, algorithms)
        self._new[name] = entry
        self._folders.update(names.ancestors(name))
        return entry

    def event(
        self,
        type: str,
        detail: str,
        *,
        about: Iterable[Entry] = (),
        outcome: str = "success",
        extra: Mapping[str, Any] | None = None,
    ) -> None:
        """Log an event of a PREMIS type. ``about`` are entries of this commit or earlier ones."""
        self._require_open()
        for what, given, known in (("type", type, EVENT_TYPES), ("outcome", outcome, _OUTCOMES)):
            if given not in known:
                raise Refused(f"'{given}' is no {what} of event; there are: {', '.join(known)}")
        event = new_event(type, checked_text(detail, "an event's detail"), outcome=outcome)
        event.extra = plain_extra(extra or {})
        self._events.append(_Noted(event, {entry.version_id for entry in about}))

    def _require_open(self) -> None:
        if not self._is_open:
            raise Refused("this commit has ended; begin another")

    def _is_in_the_way(self, name: str) -> bool:
        above = names.ancestors(name)
        return name in self._new or name in self._folders or not self._new.keys().isdisjoint(above)

    def _last_version(self, name: str) -> Entry | None:
        """Return the version that a new one follows. Refuse a name that cannot be a file."""
        above = list(names.ancestors(name))
        found = self._writer.container.contents.find([f"{name}/"], [name, *above])
        known = Versions(entry for entry in found if entry.role == "content")
        for holder in filter(None, (latest(known.of(folder)) for folder in above)):
            if holder.kind != "folder":
                raise Refused(f"{holder.name} is a {holder.kind}, so nothing can lie beneath it")
        for other in known.names:
            if other.startswith(f"{name}/") and latest(known.of(other)):
                raise Refused(f"{name} is the folder of {other}, so it cannot be a file")
        return versions[-1] if (versions := known.of(name)) else None

    def _store(self, entry: Entry, data: bytes | Readable, algorithms: Iterable[str]) -> None:
        sink = LooseSink(self._writer.store)
        if isinstance(data, bytes):
            entry.size, entry.digests = len(data), digest(data, list(algorithms))
            retry(lambda: sink.put(entry, data))
            return

        def accept(size: int, found: dict[str, str]) -> None:
            entry.size, entry.digests = size, found

        sink.put(entry, HashingReader(data, algorithms, accept))

    def _record(self, waiting: deque[Commit]) -> None:
        """Commit it all, durably, or take it all back.

        Whichever thread gets the guard records all the commits that wait, since the syncs for one
        record cost the same however much it holds.
        """
        self._is_open = False
        waiting.append(self)
        try:
            with self._guard:
                while not (self._is_recorded or self._error):
                    _record_together(self._writer, waiting)
        except BaseException:
            with self._guard, suppress(ValueError):
                waiting.remove(self)  # so that no later turn records it
            raise
        if self._error:
            self._abandon()
            raise self._error

    def _changes(self) -> list[Change]:
        new, changes = EntryMap(self._new.values()), []
        for entry in new:
            last = self._last_version(entry.name)
            if entry.parent_id != (last and last.version_id):
                raise Conflict(f"another commit has added a version of {entry.name} meanwhile")
        if new:
            size = format_size(sum(entry.size or 0 for entry in new))
            event = new_event("ingestion", f"added {count(len(new), 'file')} ({size})")
            event.time = min(e.time for e in (event, *(noted.event for noted in self._events)))
            changes.append(Change(event, new, new=True))
        for event, about in self._events:
            linked = EntryMap(self._writer.container.contents.named(about - new.ids))
            for key in about & new.ids:
                linked.put(new[key])
            if unknown := about - linked.ids:
                raise NotFound(f"{self._writer.container.name} has no version {min(unknown)}")
            changes.append(Change(event, linked))
        return changes

    def _abandon(self) -> None:
        self._is_open = False
        if self._new:
            with self._guard, suppress(SirfError):
                if not self._writer.failed:  # or else the record may be there
                    erasure.take_back(self._writer, self._new.values())
        self._new = {}


def _record_together(writer: Writer, waiting: deque[Commit]) -> None:
    """Settle the first commit that waits, and those after it that have no name in common."""
    batch: list[Commit] = []
    changes: list[Change] = []
    while waiting and not any(c._is_in_the_way(name) for name in waiting[0]._new for c in batch):
        batch.append(waiting.popleft())
    failure: SirfError | None = Conflict(f"a commit to {writer.container.name} was cut off")
    try:
        if writer.lease:
            writer.container.catch_up()
        for commit in batch:
            try:
                changes += commit._changes()
            except SirfError as error:
                commit._error = error
        if changes:
            writer.request = new_identifier()
            writer.commit(*changes, checkpoint=True)
        failure = None
    except SirfError as error:
        failure = error
    finally:
        for commit in batch:
            commit._error = commit._error or failure
            commit._is_recorded = commit._error is None


def plain_extra(extra: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy that a record can hold, and that can be read from it again."""
    try:
        text = json.dumps(dict(extra), allow_nan=False, ensure_ascii=False).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise Refused(f"an event's extra is not plain JSON: {error}") from error
    if len(text) > _MOST_EXTRA or _depth(copy := json.loads(text)) > 32:
        raise Refused("an event's extra is larger than 256 KiB, or more than 32 levels deep")
    return dict(copy)


def _depth(value: object) -> int:
    level, depth = [value], 0
    while level := [
        inner
        for item in level
        if isinstance(item, dict | list)
        for inner in (item.values() if isinstance(item, dict) else item)
    ]:
        depth += 1
    return depth
