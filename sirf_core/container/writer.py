"""Committing changes: objects first, then a record, and the catalog last."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import chain

from sirf_core.catalog.sealed import read_head, write_sealed
from sirf_core.catalog.syntax import syntax_named
from sirf_core.container import layout, own_objects
from sirf_core.container.container import Container, name_of
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.indexed import read_from_store
from sirf_core.container.leases import Lease, remove_dead
from sirf_core.container.magic import write_magic
from sirf_core.container.opening import first_line, no_container
from sirf_core.container.records import Change, Header, Record, failures
from sirf_core.container.unlocking import recipients_of
from sirf_core.digests import HashingReader
from sirf_core.errors import Conflict, Damaged, Full, NotFound, Offline, Refused, SirfError
from sirf_core.model import times
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import new_identifier
from sirf_core.model.sirf import Catalog
from sirf_core.model.states import State
from sirf_core.store import ABSENT, Store, chunks
from sirf_core.store.retry import retry
from sirf_core.streams import SMALL, PieceReader, read_up_to

_log = logging.getLogger("sirf")


class Writer:
    """Commits to one container. After a commit has failed it writes nothing more, because a
    sync that failed once may then report success for data that it lost."""

    def __init__(self, container: Container, lease: Lease | None = None) -> None:
        self.container, self.store, self.lease = container, container.store, lease
        assert recipients_of(self.store) == container.magic.recipients  # or clear text would leak
        self.creating = self.created = False
        self.failed = False
        self.deferring = False
        """``finish`` is to leave the catalog as it is, where it may lag at all."""
        self.request = new_identifier()
        self._unsynced = False
        container.first_own_commit = container.first_own_commit or container.next_commit

    def commit(
        self,
        *changes: Change,
        described: bool = False,
        state: State | None = None,
        checkpoint: bool = False,
    ) -> None:
        """Record changes whose objects have been put, all or none.

        ``described`` records the container's description too, and ``state`` moves it to another.
        The commit is durable on return if it is a ``checkpoint``, and otherwise no later than
        anything done to the store after it. After ``Full`` it may be tried again, unless
        ``failed`` is set.
        """
        if self.failed:
            raise Conflict(f"an earlier commit to {self.container.name} failed; run it again")
        self.failed = True
        container, description = self.container, self.container.description
        was = description.state
        self.barrier()
        if self.lease:
            self.lease.confirm()
            if not self.creating:  # writers that make a container at once each start it
                container.catch_up()
            if description.state is not was:  # a listing that lagged hid the other's lease
                raise Conflict(
                    f"{container.name} became {description.state.name.lower()} meanwhile"
                )
        sequence = 1 if self.creating else container.next_commit
        upgrading = bool(description.last_commits) and description.format < layout.FORMAT
        with ExitStack() as stack:
            try:
                first = list(self._preliminaries(upgrading))
                for change in first:  # so that they are shown first too
                    change.event.time = min(c.event.time for c in (change, *changes))
                changes = (*first, *changes)
                record = self._record(sequence, changes, described or container.unsealed, state)
                stack.enter_context(closing(record))
                retry(lambda: self._put_record(record))
                if self.lease:  # others may have passed over a writer that they took for dead
                    self.lease.confirm()
            except Full:
                # Nothing is on record, so only a changed description is ahead of the log.
                self.failed = described
                raise
            self._unsynced = True
            if checkpoint or not self.store.capabilities.ordered:
                self.sync()
            for change in changes:
                for entry in change.entries:
                    container.take(entry, new=change.new)
            container.apply(record, [change.event for change in changes], new=True)
        container.contents.sightings = {
            key: seen for key, seen in container.contents.sightings.items() if not seen.condition
        }
        container.unsealed = self.failed = False
        if upgrading:
            message = "%s was upgraded to format %d, which earlier releases do not open"
            _log.warning(message, container.name, layout.FORMAT)

    def _preliminaries(self, upgrading: bool) -> Iterator[Change]:
        """Yield what any commit must put on record first, if it is not yet."""
        container = self.container
        if container.unsealed:  # so that it too can be rebuilt
            container.description.state = container.description.state  # in the standard's words
            detail = "took over a catalog that other software wrote or changed"
            yield Change(new_event("accession", detail), EntryMap(container.contents))
        if upgrading:
            readme = own_objects.store_readme(self.store, layout.LATER_README)
            readme.checked_in = container.next_commit
            self.barrier()
            detail = f"upgraded from format {container.description.format} to {layout.FORMAT}"
            yield Change(new_event("migration", detail), EntryMap([readme]))
        sighted = container.contents.named(container.contents.sightings)
        yield from failures({e.version_id: e.damage for e in sighted if e.damage})

    def _record(
        self, sequence: int, changes: Sequence[Change], described: bool, state: State | None
    ) -> Record:
        description = self.container.description
        for change in changes:
            change.event.request = self.request
        header = Header(
            format=layout.FORMAT,
            sequence=sequence,
            time=times.precise_now(),
            container=description.id,
            previous=sorted(description.last_commits),
            description=description.for_record(state) if described or state else None,
        )
        return Record.build(header, changes)

    def _put_record(self, record: Record) -> None:
        record.file.seek(0)
        source = record.file.read() if record.size <= SMALL else record.file
        metadata = {"sha256sum": record.digest, "sirf-role": "log"}
        self.store.put(record.key, source, size=record.size, metadata=metadata, atomic=True)

    def barrier(self) -> None:
        """Let nothing that follows become durable before what has been put."""
        if not self.store.capabilities.ordered:
            self.sync()

    def sync(self) -> None:
        failed, self.failed = self.failed, True
        self.store.sync()
        self.failed, self._unsynced = failed, False

    @property
    def is_durable(self) -> bool:
        """All that the container shows would survive a crash."""
        return not self._unsynced

    def note_change(self) -> None:
        """Have ``finish`` make durable what is done to the store outside a commit."""
        self._unsynced = True

    def finish(self) -> None:
        """Bring the stored catalog up to date unless ``deferring``, and make everything durable."""
        if self.failed:
            return
        try:
            if self._may_lag():
                self._bear_witness()
            elif self.container.behind and not self.container.unsealed:
                self._write_catalog()
        except SirfError as error:
            if self._unsynced:
                with suppress(SirfError):
                    self.sync()  # the records alone already make a whole container
            if isinstance(error, Full):
                raise Full(
                    f"{self.container.name}: what was committed is safe, but there is no room to "
                    f"write the catalog again ({error})"
                ) from error
            raise
        if self._unsynced:
            self.sync()

    def _may_lag(self) -> bool:
        """A tape may be shelved for decades, and an upgrade must reach the magic object."""
        container = self.container
        is_settled = bool(container.catalog_size) and container.magic.format == layout.FORMAT
        return self.deferring and is_settled and not self.store.capabilities.sequential

    def _bear_witness(self) -> None:
        """Have an empty record name the last one, as the catalog would, so that its loss shows."""
        container = self.container
        if any(container.unwritten.get(key) for key in container.description.last_commits):
            self.commit()

    def _write_catalog(self) -> None:
        container = self.container
        read_from_store(container)
        if container.description.format < layout.FORMAT:
            self.commit()  # a record alone makes an upgrade, so that it is all or nothing
        self.failed = self._unsynced = True
        if container.magic.format != layout.FORMAT:
            container.magic = container.magic.in_format(layout.FORMAT)
            write_magic(self.store, container.magic)
        # Losing a race here loses nothing: the next reader applies whatever the catalog lacks.
        for _ in range(4):
            # Asked first, so that what a writer committed before it left is applied below.
            in_company = self.lease is not None and self.lease.has_company()
            tag = self._meet_other_writers() if self.lease else None
            head = container.description.for_catalog(in_company=in_company)
            with suppress(Conflict):
                retry(partial(self._put_catalog, head, tag))
                if not (self.lease and self.container.catch_up()):
                    break
        container.behind = self.failed = False
        container.unwritten = {}

    def _meet_other_writers(self) -> str | None:
        """Apply what others have committed, even if the listing lags. Return the catalog's tag."""
        key, tag, named = self.container.magic.catalog_key, None, set()
        try:
            tag = self.store.stat(key).tag if self.store.capabilities.swaps else None
            named = Description(read_head(first_line(self.store, key))).last_commits
        except NotFound:
            tag = ABSENT
        except (Damaged, Offline):
            pass
        self.container.catch_up(named)
        return tag

    def _put_catalog(self, head: Catalog, tag: str | None) -> None:
        container, key = self.container, self.container.magic.catalog_key
        syntax = syntax_named(key)
        stream = PieceReader(write_sealed(syntax, head, container.contents.blocks(syntax)))
        start = read_up_to(stream, SMALL)
        source = start if len(start) < SMALL else PieceReader(chain([start], chunks(stream)))
        if not (self.store.capabilities.ordered and self.store.capabilities.object_metadata):
            self.store.put(key, source, atomic=True, expect=tag)
            return
        # So that the tape's own tools can check it too. Both changes reach one index.
        hashing = HashingReader(PieceReader(chunks(source)), ["sha256"])
        self.store.put(key, hashing, atomic=True, expect=tag)
        self.store.set_metadata(key, {"sha256sum": hashing.digests["sha256"]})


@contextmanager
def exclusive(store: Store) -> Iterator[None]:
    """Hold the store's lock, after refusing a medium that cannot be written."""
    try:
        why = store.describe().read_only
    except NotFound as error:
        raise no_container(store) from error
    if why:
        raise Refused(f"{name_of(store)} cannot be written: {why}")
    with store.lock():
        yield


@contextmanager
def committing(
    container: Container,
    states: Collection[State] = tuple(State),
    *,
    alone: bool = False,
    finish: bool = True,
) -> Iterator[Writer]:
    """Yield a writer for a container whose store is locked, and ``finish`` its work afterwards.

    ``alone`` keeps all other writers out, also on a store that cannot lock.
    """
    store = container.store
    writer = Writer(container, None if store.capabilities.locks else Lease(store, alone=alone))
    try:
        if writer.lease:
            writer.lease.take()
            if alone:  # so that a writer that was only slow can no longer commit
                remove_dead(store)
            container.catch_up()
        container.require_state(states)
        try:
            yield writer
        except (SirfError, KeyboardInterrupt):
            with suppress(SirfError):
                writer.finish()
            raise
        if finish:
            writer.finish()
        if writer.lease and not container.behind:
            with suppress(SirfError):
                remove_dead(store)
    finally:
        if writer.lease:
            writer.lease.release(leave=writer.failed)
