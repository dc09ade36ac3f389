"""The coordinator's half of ``add``: deciding what is new, and committing it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.container.room import Room
from sirf_core.container.versions import Versions, latest
from sirf_core.container.writer import Writer
from sirf_core.errors import Refused, SirfError
from sirf_core.execution import batches
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Workers
from sirf_core.intake.formats import guess_media_type
from sirf_core.intake.ingest_batch import Ingested, Job, Settings, entry_of, ingest_batch
from sirf_core.intake.metadata import Describer
from sirf_core.intake.source import Source
from sirf_core.model import names, times
from sirf_core.model.entry import Entry, same_object, union
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import identifiers
from sirf_core.results import Finding, WriteResult
from sirf_core.units import count, format_size


class AddResult(WriteResult, kw_only=True):
    files: int = 0
    """Files stored, as new objects or as new versions."""
    folders: int = 0
    links: int = 0
    new_versions: int = 0
    updated: int = 0
    """Entries whose bytes are the same, but whose times, mode or metadata changed."""
    unchanged: int = 0
    unlisted: list[str] = []
    """Files that the checksum list leaves out."""
    composite: str | None = None
    """The version identifier of the manifest, for a bag or another composite."""


class Ingest:
    def __init__(
        self,
        writer: Writer,
        source: Source,
        settings: Settings,
        describer: Describer,
        result: AddResult,
    ) -> None:
        self._writer, self._source, self._settings = writer, source, settings
        self._describer, self.result = describer, result
        container = writer.container
        describer.resolve(container)
        above = [folder for top in source.tops for folder in names.ancestors(top)]
        found = container.contents.find([*source.tops, *above])
        self._known = Versions(entry for entry in found if entry.role == "content")
        for holder in filter(None, (latest(self._known.of(folder)) for folder in above)):
            if holder.kind != "folder":
                raise Refused(f"{holder.name} is a {holder.kind}, so nothing can lie beneath it")
        self.room = Room.of(container)
        self._jobs, self._rivals = EntryMap(), EntryMap()
        self._size = self._small = self._done = 0
        self._new, self._updated = EntryMap(), EntryMap()
        self._stored = AddResult()
        self.parts: EntryMap | None = None
        """If set, it collects the entry that stands for each thing in the source."""

    def plan(self, prepare: Callable[[Entry], None] | None = None) -> None:
        """Walk the source. ``prepare`` may give each entry the digests that came with it."""
        new_ids, now, pack = identifiers(), times.now(), self._settings.pack
        for entry in self._source.walk(self.result, self._writer.container.medium.path):
            versions = self._known.of(entry.name) if entry.name in self._known.names else ()
            last = versions[-1] if versions else None
            if entry.kind == "file":
                entry.media_type = guess_media_type(entry.name)
            guessed = entry.media_type
            self._describer.describe(entry, last)
            if prepare:
                prepare(entry)
            rival = last if last and _may_be(entry, last) else None
            if rival and entry.media_type == guessed:
                entry.media_type = rival.media_type
            if rival and not self._must_read(entry, rival):
                self._refresh(entry, rival)
                continue
            entry.logical_id = last.logical_id if last else next(new_ids)
            entry.version_id = next(new_ids)
            entry.created = entry.checked = now
            if last:
                entry.version, entry.parent_id = last.version + 1, last.version_id
            # A file that may be stored already is not turned away for lack of room.
            cost = self.room.cost(
                entry, packed=pack and batches.packable(entry), with_bytes=not rival
            )
            if not self.room.take(cost):
                self.result.remaining += 1
            elif entry.kind != "file":
                self._stage(entry)
            else:
                self._jobs.put(entry)
                self._size += entry.size or 0
                if rival:
                    self._rivals.put(rival)

    def _must_read(self, entry: Entry, stored: Entry) -> bool:
        """The fingerprint gives away another file, or one rewritten with its date set back."""
        settings = self._settings
        return entry.kind == "file" and (
            settings.rehash
            or entry.fingerprint is None
            or (entry.mtime_ns, entry.fingerprint) != (stored.mtime_ns, stored.fingerprint)
            or bool(entry.digests)
            or any(name not in stored.digests for name in settings.algorithms)
            or (settings.identify and not stored.format_id)
        )

    def _refresh(self, seen: Entry, stored: Entry) -> None:
        """Keep a stored version, and note what is new about it."""
        current = replace(
            stored,
            mtime_ns=stored.mtime_ns if seen.mtime_ns is None else seen.mtime_ns,
            mode=stored.mode if seen.mode is None else seen.mode,
            media_type=seen.media_type,
            format_id=seen.format_id or stored.format_id,
            packaging=seen.packaging,
            extensions=seen.extensions,
            digests={**seen.digests, **stored.digests},
            originators=union(stored.originators, seen.originators),
            identifiers=union(stored.identifiers, seen.identifiers),
            relations=seen.relations,
            retain_until=max(stored.retain_until or "", seen.retain_until or "") or None,
        )
        differs = current != stored
        # A new fingerprint is worth a commit, to spare the next run a read, but not on tape.
        touched = seen.fingerprint not in (None, stored.fingerprint)
        if differs or (touched and not self._writer.store.capabilities.sequential):
            current.fingerprint, current.revision = seen.fingerprint, stored.revision + 1
            if self.room.take(self.room.cost(current, with_bytes=False)):
                self._updated.put(current)
            elif differs:
                self.result.remaining += 1
                return
        self.result.updated += differs
        self.result.unchanged += not differs
        if self.parts is not None:
            self.parts.put(current)

    def _stage(self, entry: Entry) -> None:
        self._new.put(entry)
        if entry.role == "content":
            stored = self._stored
            stored.files += entry.kind == "file"
            stored.folders += entry.kind == "folder"
            stored.links += entry.kind == "link"
            stored.new_versions += entry.version > 1
            stored.bytes_stored += entry.size or 0
            self._small += entry.offset is None and batches.packable(entry)
            if self.parts is not None:
                self.parts.put(entry)

    def transfer(self, *, whole: bool, width: int | None, progress: OnProgress | None) -> None:
        """Store the planned files. With ``whole`` nothing is committed on the way."""
        store, settings = self._writer.store, self._settings
        width = width if self._source.parallel else 1
        with Workers(
            [self._writer.container],
            len(self._jobs),
            self._size,
            jobs=width,
            processes=not settings.identify,
        ) as workers:
            outcomes = workers.map(
                partial(ingest_batch, store, self._source, settings),
                batches.batched(workers, self._job_list(), entry_of, pack=settings.pack),
                Meter(progress, "storing", self._size, len(self._jobs)),
                lambda job: job[0].size,
            )
            commit = None if whole else self.commit
            batches.run(store, workers, (outcome for _, outcome in outcomes), self._take, commit)
        self.result.remaining += len(self._jobs) - self._done
        if not settings.pack:
            self.result.notes += batches.packing_advice(store, self._small)

    def _job_list(self) -> Iterator[Job]:
        return ((entry, self._rivals.get(entry.parent_id or "")) for entry in self._jobs)

    def _take(self, outcome: Ingested) -> None:
        self._done += len(outcome.findings) + len(outcome.same)
        self.result.findings += [
            Finding(f.name, None, f.status, f.detail) for f in outcome.findings
        ]
        for seen, stored in outcome.same:
            self._refresh(seen, stored)
        for entry in outcome.entries:
            self._done += entry.role == "content"
            rival = None if self._source.rereadable else self._rivals.get(entry.parent_id or "")
            if rival and same_object(entry, rival):  # which a stream shows only once it is stored
                self._writer.delete(entry.key)
                self._refresh(entry, rival)
            else:
                self._stage(entry)

    def commit(self, checkpoint: bool = False, *more: Change) -> None:
        stored, changes = self._stored, []
        if self._new:
            kinds = ((stored.files, "file"), (stored.folders, "folder"), (stored.links, "link"))
            what = ", ".join(count(number, noun) for number, noun in kinds if number)
            detail = f"added {what} ({format_size(stored.bytes_stored)})"
            if message := next(iter(self._new)).message:
                detail += f": {names.readable(message)}"
            changes.append(Change(new_event("ingestion", detail), self._new, new=True))
        if self._updated:
            detail = (
                f"noted new times or metadata of {count(len(self._updated), 'entry', 'entries')}"
            )
            changes.append(Change(new_event("metadata modification", detail), self._updated))
        if changes or more:
            self._writer.commit(*changes, *more, checkpoint=checkpoint)
        for name in ("files", "folders", "links", "new_versions", "bytes_stored"):
            setattr(self.result, name, getattr(self.result, name) + getattr(stored, name))
        self._new, self._updated, self._stored = EntryMap(), EntryMap(), AddResult()

    def abandon(self) -> None:
        """Take back the objects that were stored but not committed."""
        with suppress(SirfError):
            for entry in self._new:
                if entry.has_bytes and entry.offset is None:
                    self._writer.delete(entry.key)
        self.result.updated = 0
        self.result.notes.append("nothing was committed")


def _may_be(seen: Entry, stored: Entry) -> bool:
    """Say whether what was found could be the stored version. A damaged one is stored anew."""
    if stored.removed or (seen.kind, seen.target) != (stored.kind, stored.target):
        return False
    if seen.kind != "file":
        return True
    sizes = {seen.size, stored.size} - {None}
    return not stored.condition and len(sizes) < 2 and bool(digests.usable(stored.digests))
