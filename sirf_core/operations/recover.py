"""``recover``: rebuilding the catalog and the magic object from the rest of the container."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from typing import IO

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.catalog.sealed import SealedCatalog
from sirf_core.container import audit, layout, objects, salvage
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import Magic, read_magic, write_magic
from sirf_core.container.opening import (
    Location,
    fetch_catalog,
    guess_catalog_key,
    no_container,
    store_at,
)
from sirf_core.container.packs import read_index
from sirf_core.container.records import Change, is_own_record, is_unapplied, lost_record
from sirf_core.container.writer import Writer, committing, exclusive
from sirf_core.errors import CatalogError, Damaged, NotFound, Offline, Refused
from sirf_core.execution.progress import Meter
from sirf_core.fixity.hashing import Method, Unit, check_batch
from sirf_core.fixity.visits import tell_aid
from sirf_core.model import times
from sirf_core.model.entry import Entry, facts
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import new_identifier
from sirf_core.results import Finding, Result
from sirf_core.store import Store
from sirf_core.store.retry import retry
from sirf_core.transfer.disposal import tombstone
from sirf_core.transfer.moving import unplaced
from sirf_core.units import count


class RecoverResult(Result, kw_only=True):
    """``findings`` are what could not be restored."""

    catalog_rebuilt: bool = False
    magic_rebuilt: bool = False
    from_records: int = 0
    from_catalog: int = 0
    """Entries that only what was left of the old catalog knew."""
    from_objects: int = 0
    written_off: int = 0


def recover(location: Location, *, adopt: bool = False, write_off: bool = False) -> RecoverResult:
    """Rebuild what is lost or damaged of the catalog and magic object. No object is removed.

    Commit records count most, then what is left of the catalog, then the objects' own metadata.
    ``adopt`` also enters objects that look like leftovers of interrupted runs. ``write_off``
    accepts the loss of audit logs and provenance that no copy can supply.
    """
    result = RecoverResult()
    with store_at(location) as store, ExitStack() as stack:
        _require_traces(store)
        stack.enter_context(exclusive(store))
        job = _Recovery(store, stack, result)
        job.gather(adopt, write_off)
        if write_off:
            job.write_off()
        job.write(stack)
    return result


def _require_traces(store: Store) -> None:
    """Never turn a folder of other things into a container."""
    try:
        medium = store.describe()
    except NotFound as error:
        raise no_container(store) from error
    with suppress(CatalogError):
        if read_magic(store):
            return
    if layout.list_records(store) or any(map(layout.GENERATED.fullmatch, store.list())):
        return
    probe = Container(store, medium, Magic.new(guess_catalog_key(store)))
    with suppress(NotFound, Damaged), fetch_catalog(probe) as file:
        if salvage.read_what_is_left(file)[0]:
            return
    raise no_container(store, ", nor a trace of one")


class _Recovery:
    def __init__(self, store: Store, stack: ExitStack, result: RecoverResult) -> None:
        self._store, self._result = store, result
        magic = None
        with suppress(CatalogError):
            magic = read_magic(store)
        result.magic_rebuilt = magic is None or magic.fault is not None
        blank = Container(store, store.describe(), magic or Magic.new(guess_catalog_key(store)))
        self._file: IO[bytes] | None = None
        self._old: Description | None = None
        self._listed, self._whole, self._sealed = EntryMap(), False, False
        with suppress(NotFound, Damaged):
            self._file = stack.enter_context(fetch_catalog(blank))
            self._old, self._listed, self._whole = salvage.read_what_is_left(self._file)
            self._sealed = SealedCatalog.of(self._file) is not None
        self._named = self._old.last_commits if self._old else set()
        self.container = audit.replay(blank, self._named.union(layout.list_records(store)))
        self._recorded = EntryMap(self.container.contents)
        self._found = EntryMap()
        self._altered = False
        self._written_off = EntryMap()

    def gather(self, adopt: bool, write_off: bool) -> None:
        container, result = self.container, self._result
        result.from_records = sum(entry.role == "content" for entry in self._recorded)
        # A server may have torn a record that nothing names, and then it never counted.
        surely = write_off or self._store.capabilities.locks or not self._whole
        named = container.lost | self._named | self._listed.ids.keys()
        lost = [key for key in container.unreadable if surely or key in named]
        listed = {entry.key for entry in self._listed if is_own_record(entry)}
        for key in listed - self._recorded.ids.keys() - container.unreadable.keys():
            container.unreadable[key] = "it is missing"
            lost.append(key)
        gaps = bool(lost) or not container.description.last_commits
        self._take_from_catalog(gaps)
        for key in lost:
            if key not in self._found.ids:
                self._found.put(lost_record(key))
                self._altered = True
        for finding in container.record_faults(lost):
            unknown = is_unapplied(self._found.get(finding.version_id or ""))
            effect = (
                "what it recorded, holds included, is unknown" if unknown else "its events are lost"
            )
            advice = "sirf repair takes it from a copy, or --write-off accepts that"
            result.findings.append(replace(finding, detail=f"{finding.detail}; {effect}; {advice}"))
        self._take_from_objects(adopt or (gaps and (self._altered or not self._whole)))
        if not container.description.last_commits and not self._whole:
            detail = "no record is left, so history, retention, holds and empty folders may be lost"
            result.findings.append(Finding(layout.LOG, None, "missing", detail))

    def _take_from_catalog(self, gaps: bool) -> None:
        contents = self.container.contents
        for listed in self._listed:
            recorded = self._recorded.get(listed.version_id)
            if recorded is not None and facts(recorded) == facts(listed):
                contents.put(listed)  # for its last check, and members that only it has
            elif recorded is not None and not gaps:
                self._altered = self._altered or not self._is_behind()
            elif gaps or (listed.has_bytes and self._exists(listed.key)):
                self._found.put(listed)
                self._result.from_catalog += recorded is None and listed.role == "content"
                self._altered = self._altered or not gaps
            else:
                self._altered = True
                self._result.notes.append(
                    f"dropped {listed.name}, which no record or object bears out"
                )
        if not self._is_behind() and self._recorded.ids.keys() - self._listed.ids.keys():
            self._altered = True
        if self._old and self.container.description.identifier and not self._is_behind():
            self._altered |= (self._old.state, self._old.identifier) != audit.claims(self.container)

    def _is_behind(self) -> bool:
        return not self.container.description.last_commits <= self._named | self._listed.ids.keys()

    def _exists(self, key: str) -> bool:
        with suppress(NotFound, Refused):
            return bool(self._store.stat(key))
        return False

    def _take_from_objects(self, everything: bool) -> None:
        store, result = self._store, self._result
        strays = set(salvage.stored_keys(store)) - {self.container.magic.catalog_key}
        for entries in (self._recorded, self._found):
            strays.difference_update(entry.key for entry in entries)
        if not everything:
            strays = set(filter(layout.GENERATED.fullmatch, strays))
            # With no catalog to name the last commit, newer objects may be of one that is lost.
            since = self._last_commit_time() if self._old is None else None
            newer = {key for key in strays if since and (store.stat(key).modified or 0) > since}
            if left := len(strays - newer):
                result.notes.append(
                    f"{count(left, 'stored object')} in no commit, probably left by an interrupted "
                    "run; --adopt enters them, and sirf gc removes them"
                )
            strays = newer
        before = len(self._found)
        history = salvage.copied_history(self.container, strays)
        for theirs in history:
            entry = replace(unplaced(theirs), checked=None)
            if entry.key in strays if entry.has_bytes else everything:
                strays.discard(entry.key)
                self._enter(entry)
        for key in sorted(strays):
            try:
                self._enter_object(key)
            except (NotFound, Damaged, Refused, Offline) as error:
                result.findings.append(Finding(key, None, "failed", f"it cannot be read: {error}"))
        result.from_objects = sum(e.role == "content" for e in list(self._found)[before:])

    def _enter_object(self, key: str) -> None:
        entry = salvage.entry_from_object(self._store, key)
        self._enter(entry)
        if entry.role == "pack":
            for member in read_index(self._store, key):
                if member.key == key:
                    self._enter(member)
        elif entry.name == f"{salvage.NAMELESS}/{key}":
            detail = "its name is lost, and its digest is of the bytes as they are now"
            self._result.findings.append(Finding(entry.name, entry.version_id, "failed", detail))

    def _enter(self, entry: Entry) -> None:
        if entry.version_id not in self._recorded.ids and entry.version_id not in self._found.ids:
            self._found.put(entry)

    def _last_commit_time(self) -> float | None:
        heads = self.container.description.last_commits
        return max((self._store.stat(key).modified or 0 for key in heads), default=None)

    def write_off(self) -> None:
        stone = tombstone("lost, and written off")
        for entries in (self._recorded, self._found):
            own: list[Unit] = [
                (e, []) for e in entries if e.role in ("log", "provenance") and not e.removed
            ]
            checked = check_batch(self._store, Method(fresh=True), own, Meter())
            if checked.error:
                raise checked.error
            for finding in checked.findings:
                if finding.status != "unchecked" and finding.version_id:
                    self._written_off.put(replace(entries[finding.version_id], removed=stone))
        for key in self.container.unreadable.keys() & self._found.ids.keys():
            self._written_off.put(replace(self._found[key], removed=stone))
        result = self._result
        result.findings = [f for f in result.findings if f.version_id not in self._written_off.ids]
        result.written_off = len(self._written_off)

    def write(self, stack: ExitStack) -> None:
        container, result = self.container, self._result
        foreign = self._whole and not self._sealed and not container.highest_sequence
        intact = foreign or (self._sealed and self._whole and not self._altered)
        result.catalog_rebuilt = not intact or bool(result.from_objects or self._written_off)
        if foreign and not result.catalog_rebuilt:
            container.magic.members.pop("sirfStorageFormat", None)
        else:
            container.magic.members.setdefault("sirfStorageFormat", str(layout.FORMAT))
        if result.magic_rebuilt or result.catalog_rebuilt:
            write_magic(self._store, container.magic)
        if not result.catalog_rebuilt and (foreign or not result.magic_rebuilt):
            if result.magic_rebuilt:
                self._store.sync()
            return
        container.behind = False  # so that a failure before the commit writes no catalog
        writer = stack.enter_context(committing(container))
        self._describe()
        if self._file and not intact and not (self._whole and not self._altered):
            self._found.put(self._keep_old_catalog(writer, self._file))
        what = " and ".join(
            ["catalog"] * result.catalog_rebuilt + ["magic object"] * result.magic_rebuilt
        )
        outcome = "warning" if result.findings else "success"
        changes = [
            Change(new_event("recovery", f"rebuilt the {what}", outcome=outcome), self._found)
        ]
        if self._written_off:
            detail = f"wrote off {count(len(self._written_off), 'lost record')}"
            changes.append(
                Change(new_event("deletion", detail, outcome="warning"), self._written_off)
            )
        writer.commit(*changes, described=True)
        writer.finish()
        if alert := tell_aid(container):
            result.findings.append(Finding(container.name, None, "damaged", alert))

    def _describe(self) -> None:
        container, old = self.container, self._old
        description = container.description
        if old and old.identifier and (not description.identifier or container.lost):
            description.take_over(old)
        elif not description.identifier:
            container_id = container.last_writer or new_identifier()
            description.begin(
                container_id, container.medium.identifier, container.magic.catalog_key
            )

    def _keep_old_catalog(self, writer: Writer, file: IO[bytes]) -> Entry:
        """It may be the only trace of something that a person can still make out."""
        key, now = f"salvage-{new_identifier()}", times.now()
        file.seek(0)
        hashing = digests.hash_stream(file)
        entry = Entry(
            version_id=key,
            logical_id=key,
            name=f"damaged {self.container.magic.catalog_key}",
            role="salvage",
            created=now,
            checked=now,
            size=hashing.size,
            digests=hashing.digests,
        )

        def send() -> None:
            file.seek(0)
            objects.LooseSink(writer.store).put(entry, file)

        retry(send)
        self._result.notes.append(f"the damaged catalog is kept as {key}")
        return entry
