"""The coordinator's half of ``add``: deciding what is new, and committing it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.container.room import Room
from sirf_core.container.versions import Versions, latest
from sirf_core.container.writer import Writer
from sirf_core.errors import Full, Refused, SirfError
from sirf_core.execution import batches
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Workers
from sirf_core.intake.formats import guess_media_type
from sirf_core.intake.ingest_batch import Ingested, Settings, entry_of, ingest_batch
from sirf_core.intake.metadata import Describer
from sirf_core.intake.source import Source
from sirf_core.model import names, times
from sirf_core.model.entry import Entry, same_object, union
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import identifiers
from sirf_core.model.merging import revised
from sirf_core.results import Finding, WriteResult
from sirf_core.units import count, format_size, some_of


class AddResult(WriteResult, kw_only=True):
    files: int = 0
    """Files stored, as new objects or as new versions."""
    folders: int = 0
    links: int = 0
    new_versions: int = 0
    updated: int = 0
    """Entries whose bytes are the same, but whose times, mode or metadata changed."""
    unchanged: int = 0
    mended: int = 0
    """Stored objects that were damaged or missing, and have their bytes again."""
    suspect: list[str] = []
    """Files whose bytes changed though their size and time did not, as when a source rots."""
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
        container, result.created = writer.container, writer.created
        describer.resolve(container)
        above = [folder for top in source.tops for folder in names.ancestors(top)]
        found = container.contents.find(source.tops, above)
        self._known = Versions(entry for entry in found if entry.role == "content")
        for holder in filter(None, (latest(self._known.of(folder)) for folder in above)):
            if holder.kind != "folder":
                raise Refused(f"{holder.name} is a {holder.kind}, so nothing can lie beneath it")
        tops = set(source.tops) - self._known.names
        self._implied = (
            {f for name in self._known.names for f in names.ancestors(name) if f in tops}
            if tops
            else set()
        )
        self.room = Room.of(container)
        self._jobs, self._doubtful, self._rivals = EntryMap(), EntryMap(), EntryMap()
        self._small = self._done = 0
        self._hurt = {item for entry in container.contents.hurt() for item in entry.digests.items()}
        self._originals = EntryMap()
        """Files whose stored version is damaged."""
        self._spares = EntryMap()
        """Objects that are stored only to mend others with, or turned out to be stored already."""
        self._donors: list[Entry] = []
        self._new, self._updated = EntryMap(), EntryMap()
        self.parts: EntryMap | None = None
        """If set, it collects the entry that stands for each thing in the source."""

    def plan(self, prepare: Callable[[Entry], None] | None = None) -> None:
        """Walk the source. ``prepare`` may give each entry the digests that came with it."""
        new_ids, now, commit = identifiers(), times.now(), self._writer.container.next_commit
        for entry in self._source.walk(self.result, self._writer.container.medium.path):
            versions = self._known.of(entry.name) if self._known.names else ()
            last = versions[-1] if versions else None
            if entry.kind == "file":
                entry.media_type = guess_media_type(entry.name)
            guessed = entry.media_type
            self._describer.describe(entry, last)
            stated = entry.digests  # by the source itself
            if prepare:
                prepare(entry)
            # Only a new version settles a fork.
            rival = last if last and _may_be(entry, last) else None
            if rival and len(versions) > 1:
                rival = None if self._known.rivals(entry.name) else self._known.as_stored(rival)
            if last is None and entry.kind != "folder" and entry.name in self._implied:
                self._require_nothing_beneath(entry)
            if rival and entry.media_type == guessed:
                entry.media_type = rival.media_type
            if rival and not self._must_read(entry, rival, stated):
                self._refresh(entry, rival)
                continue
            entry.logical_id = last.logical_id if last else next(new_ids)
            entry.version_id = next(new_ids)
            entry.created, entry.checked, entry.checked_in = now, now, commit
            if last:
                entry.version, entry.parent_id = last.version + 1, last.version_id
            if rival:
                self._rivals.put(rival)
            if rival and self._source.rereadable:
                self._doubtful.put(entry)  # it takes no room unless it turns out to be new
            else:
                self._admit(entry)

    def _require_nothing_beneath(self, entry: Entry) -> None:
        """A folder with no entry of its own has no version for a file to follow."""
        for name in self._known.names:
            if name.startswith(f"{entry.name}/") and latest(self._known.of(name)):
                raise Refused(
                    f"{entry.name} is the folder of {name}, so it cannot be a {entry.kind}"
                )

    def _admit(self, entry: Entry) -> None:
        packed = self._settings.pack and batches.packable(entry)
        if not self.room.take(self.room.cost(entry, packed=packed)):
            self.result.remaining += 1
        elif entry.kind == "file":
            self._jobs.put(entry)
        else:
            self._stage(entry)

    def _must_read(self, entry: Entry, stored: Entry, stated: dict[str, str]) -> bool:
        """The fingerprint gives away another file, or one rewritten with its date set back."""
        settings = self._settings
        return entry.kind == "file" and (
            settings.rehash
            or stored.condition is not None
            or entry.fingerprint is None
            or (entry.mtime_ns, entry.fingerprint) != (stored.mtime_ns, stored.fingerprint)
            or entry.digests is not stated
            or not stated.items() <= stored.digests.items()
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
            current = revised(stored, replace(current, fingerprint=seen.fingerprint))
            if self.room.take(self.room.cost(current, with_bytes=False)):
                self._updated.put(current)
            elif differs:
                self.result.remaining += 1
                return
        self.result.updated += differs
        self.result.unchanged += not differs and not stored.condition
        if self.parts is not None:
            self.parts.put(current)

    def _stage(self, entry: Entry) -> None:
        self._new.put(entry)
        if entry.role == "content":
            self._small += entry.offset is None and batches.packable(entry)
            if self.parts is not None:
                self.parts.put(entry)

    def transfer(self, *, whole: bool, width: int | None, progress: OnProgress | None) -> None:
        """Store the planned files. With ``whole`` nothing is committed on the way."""
        run = partial(
            self._run, commit=None if whole else self.commit, width=width, progress=progress
        )
        run("comparing", self._doubtful, self._take, pack=False)
        if whole and self.result.remaining:
            return
        run("storing", self._jobs, self._take, pack=self._settings.pack)
        run("mending", self._originals, self._take_spares, pack=False)
        if not self._settings.pack:
            self.result.notes += batches.packing_advice(self._writer.store, self._small)
        if self.result.suspect:
            self.result.notes.append(
                "these have other bytes than before, but the same size and time, so the source "
                f"may have rotted; each is a new version now: {some_of(self.result.suspect, 20)}"
            )

    def _run(
        self,
        task: str,
        entries: EntryMap,
        take: Callable[[Ingested], None],
        *,
        pack: bool,
        commit: Callable[[bool], None] | None,
        width: int | None,
        progress: OnProgress | None,
    ) -> None:
        store, settings = self._writer.store, replace(self._settings, pack=pack)
        size, self._done = sum(entry.size or 0 for entry in entries), 0
        rivals = self._rivals if entries is self._doubtful else EntryMap()
        ordered = self._source.in_order(entries)
        jobs = ((entry, rivals.get(entry.parent_id or "")) for entry in ordered)
        with Workers(
            [self._writer.container],
            len(entries),
            size,
            jobs=width if self._source.parallel else 1,
            processes=not settings.identify,
        ) as workers:
            outcomes = workers.map(
                partial(ingest_batch, store, self._source, settings),
                batches.batched(workers, jobs, entry_of, pack=pack),
                Meter(progress, task, size, len(entries)),
                lambda job: job[0].size,
            )
            batches.run(store, workers, (outcome for _, outcome in outcomes), take, commit)
        self.result.remaining += len(entries) - self._done

    def _count(self, outcome: Ingested) -> None:
        self._done += len(outcome.findings) + len(outcome.same) + len(outcome.other)
        self._done += sum(entry.role == "content" for entry in outcome.entries)
        self.result.findings += [replace(f, version_id=None) for f in outcome.findings]

    def _take(self, outcome: Ingested) -> None:
        self._count(outcome)
        for seen, stored in outcome.same:
            self._refresh(seen, stored)
            # Mending stores the bytes once to have them at hand, and once in their place.
            if stored.condition and self.room.take(2 * self.room.cost(seen)):
                self._originals.put(seen)
            elif stored.condition:
                self.result.remaining += 1
        for seen, stored in outcome.other:
            if seen.mtime_ns is not None and seen.mtime_ns == stored.mtime_ns:
                self.result.suspect.append(seen.name)
            self._admit(seen)
        for entry in outcome.entries:
            rival = None if self._source.rereadable else self._rivals.get(entry.parent_id or "")
            if rival and same_object(entry, rival):  # which a stream shows only once it is stored
                self._spares.put(entry)
                self._refresh(entry, rival)
            else:
                self._stage(entry)

    def _take_spares(self, outcome: Ingested) -> None:
        self._count(outcome)
        for entry in outcome.entries:
            self._spares.put(entry)

    def add_manifest(self, name: str, packaging: str | None, message: str | None) -> list[Change]:
        """Make a composite of all that was taken in. Return what commits it."""
        from sirf_core.container.manifests import store_manifest

        assert self.parts is not None
        manifest, stored = store_manifest(
            self._writer.container, name, self.parts, packaging, message
        )
        self.result.composite = manifest.version_id
        if stored is not manifest:
            if stored:
                self._spares.put(stored)
            return []
        detail = f"{manifest.packaging} of {count(len(self.parts), 'part')}"
        event = new_event("information package creation", detail)
        return [Change(event, EntryMap([manifest]), new=True)]

    def commit(self, checkpoint: bool = False) -> None:
        """Commit what has been stored, or as much of it as there is room to record."""
        new, self._new = self._new, EntryMap()
        committed = batches.commit_what_fits(
            self._writer, new, partial(self._record, checkpoint, ())
        )
        if committed is not new:
            given_up = (e for e in new if e.version_id not in committed.ids and e.role == "content")
            self.result.remaining += sum(1 for _ in given_up)

    def commit_whole(self, more: Sequence[Change]) -> None:
        """Commit all that has been stored with further changes, or take all of it back."""
        try:
            self._record(False, more, self._new)
        except Full:
            if self._writer.failed:
                raise
            self.result.remaining += len(self._new) or 1
            self.result.composite = None
            self.abandon(entry for change in more for entry in change.entries)

    def _record(self, checkpoint: bool, more: Sequence[Change], new: EntryMap) -> None:
        kinds, size, versions, donors = Counter[str](), 0, 0, []
        for entry in new:
            if entry.role == "content":
                kinds[entry.kind] += 1
                size, versions = size + (entry.size or 0), versions + (entry.version > 1)
                if self._hurt and not self._hurt.isdisjoint(entry.digests.items()):
                    donors.append(entry)
        changes = []
        if new:
            what = ", ".join(count(kinds[k], k) for k in ("file", "folder", "link") if kinds[k])
            detail = f"added {what} ({format_size(size)})"
            if message := next(iter(new)).message:
                detail += f": {names.readable(message)}"
            changes.append(Change(new_event("ingestion", detail), new, new=True))
        if self._updated:
            detail = (
                f"noted new times or metadata of {count(len(self._updated), 'entry', 'entries')}"
            )
            changes.append(Change(new_event("metadata modification", detail), self._updated))
        if changes or more:
            self._writer.commit(*changes, *more, checkpoint=checkpoint)
        self._updated, result = EntryMap(), self.result
        self._donors += donors
        result.files += kinds["file"]
        result.folders += kinds["folder"]
        result.links += kinds["link"]
        result.new_versions += versions
        result.bytes_stored += size

    def mend(self) -> None:
        """Give every damaged object its bytes again, if they were among what was taken in."""
        container, donors = self._writer.container, [*self._spares, *self._donors]
        at_hand = self._hurt.intersection(item for e in donors for item in e.digests.items())
        if at_hand:
            from sirf_core.transfer.mending import Mending

            hurt = container.contents.hurt()
            targets = EntryMap(e for e in hurt if not at_hand.isdisjoint(e.digests.items()))
            mending = Mending(container, targets)
            self._writer.barrier()
            mending.look_in(container, donors, "the original, added again")
            mending.apply(self._writer)
            self.result.mended = sum(key in mending.sources for key in targets.ids)
            self.result.findings += mending.findings
            self.result.notes += mending.notes
            for entry in targets:
                if entry.version_id not in mending.sources:
                    why = f"it could not be mended: {mending.why_not(entry.version_id)}"
                    self.result.findings.append(
                        Finding(entry.name, entry.version_id, "failed", why)
                    )
        self._take_back(self._spares)

    def abandon(self, more: Iterable[Entry] = ()) -> None:
        """Take back the objects that were stored but not committed."""
        self._take_back([*self._new, *self._spares, *more])
        self._spares = EntryMap()
        self.result.updated = 0
        self.result.notes.append("nothing was committed")

    def _take_back(self, stored: Iterable[Entry]) -> None:
        if stored:
            from sirf_core.container.erasure import take_back

            with suppress(SirfError):
                take_back(self._writer, stored)


def _may_be(seen: Entry, stored: Entry) -> bool:
    """Say whether what was found could be the stored version."""
    if stored.removed or (seen.kind, seen.target) != (stored.kind, stored.target):
        return False
    if seen.kind != "file":
        return True
    sizes = {seen.size, stored.size} - {None}
    return len(sizes) < 2 and bool(digests.usable(stored.digests))
