"""Committing changes: objects first, then a record, and the catalog last."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain

from sirf_core.catalog import limits
from sirf_core.catalog.sealed import read_head, write_sealed
from sirf_core.catalog.syntax import syntax_named
from sirf_core.container import layout, own_objects
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.leases import Lease, remove_dead
from sirf_core.container.magic import SIZE, Magic, read_magic, write_magic
from sirf_core.container.opening import no_container, open_container
from sirf_core.container.records import Change, Header, Record
from sirf_core.digests import HashingReader
from sirf_core.errors import CatalogError, Conflict, Damaged, NotFound, Refused, SirfError
from sirf_core.model import names, times
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import new_identifier
from sirf_core.model.states import State
from sirf_core.store import ABSENT, CHUNK, Store, chunks
from sirf_core.store.retry import retry
from sirf_core.streams import SMALL, PieceReader, read_up_to


class Writer:
    """Commits to one container. After a commit has failed it writes nothing more, because a
    sync that failed once may then report success for data that it lost."""

    def __init__(self, container: Container, lease: Lease | None = None) -> None:
        self.container, self.store, self.lease = container, container.store, lease
        self.creating = self.created = False
        self.failed = False
        self._request = new_identifier()
        self._unsynced = False

    def commit(self, *changes: Change, described: bool = False, checkpoint: bool = False) -> None:
        """Record changes whose objects have been put, all or none.

        ``described`` records the container's description too. The commit is durable on return if
        it is a ``checkpoint``, and otherwise no later than anything done to the store after it.
        """
        if self.failed:
            raise Conflict(f"an earlier commit to {self.container.name} failed; run it again")
        self.failed = True
        container, description = self.container, self.container.description
        if container.unsealed:
            changes, described = (self._adoption(), *changes), True
        tree = description.for_record() if described else None
        state = description.state
        self.barrier()
        if self.lease:
            self.lease.confirm()
            if not self.creating:  # writers that make a container at once each start it
                container.catch_up()
            if description.state is not state:  # a listing that lagged hid the other's lease
                raise Conflict(
                    f"{container.name} became {description.state.name.lower()} meanwhile"
                )
        for change in changes:
            change.event.request = self._request
        named = [layout.sequence_of(key) for key in description.last_commits]
        header = Header(
            format=layout.FORMAT,
            sequence=1 if self.creating else max([container.highest_sequence, *named]) + 1,
            time=times.precise_now(),
            container=description.id,
            previous=sorted(description.last_commits),
            description=tree,
        )
        with closing(Record.build(header, changes)) as record:
            retry(lambda: self._put_record(record))
            self._unsynced = True
            if checkpoint or not self.store.capabilities.ordered:
                self.sync()
            for change in changes:
                for entry in change.entries:
                    container.take(entry, new=change.new)
            container.apply(record, [change.event for change in changes], new=True)
        container.unsealed = self.failed = False

    def _put_record(self, record: Record) -> None:
        record.file.seek(0)
        source = record.file.read() if record.size <= SMALL else record.file
        metadata = {"sha256sum": record.digest, "sirf-role": "log"}
        self.store.put(record.key, source, size=record.size, metadata=metadata, atomic=True)

    def _adoption(self) -> Change:
        """Put a catalog that other software wrote on record, so that it too can be rebuilt."""
        container = self.container
        if not container.magic.is_ours:
            container.magic.members["sirfStorageFormat"] = str(layout.FORMAT)
            write_magic(self.store, container.magic)
        container.description.state = container.description.state  # in the standard's words
        detail = "took over a catalog that other software wrote or changed"
        return Change(new_event("accession", detail), EntryMap(container.contents))

    def barrier(self) -> None:
        """Let nothing that follows become durable before what has been put."""
        if not self.store.capabilities.ordered:
            self.sync()

    def sync(self) -> None:
        failed, self.failed = self.failed, True
        self.store.sync()
        self.failed, self._unsynced = failed, False

    def delete(self, key: str) -> None:
        self._unsynced = True
        self.store.delete(key)

    def finish(self) -> None:
        """Bring the stored catalog up to date, and make everything durable."""
        if self.failed:
            return
        try:
            if self.container.behind and not self.container.unsealed:
                self._write_catalog()
        except SirfError:
            if self._unsynced:
                with suppress(SirfError):
                    self.store.sync()  # the records alone already make a whole container
            raise
        if self._unsynced:
            self.sync()

    def _write_catalog(self) -> None:
        self.failed = True
        self._unsynced = True
        # Losing a race here loses nothing: the next reader applies whatever the catalog lacks.
        for _ in range(4):
            tag = self._meet_other_writers() if self.lease else None
            with suppress(Conflict):
                retry(lambda: self._put_catalog(tag))  # noqa: B023
                if not (self.lease and self.container.catch_up()):
                    break
        self.container.behind = self.failed = False

    def _meet_other_writers(self) -> str | None:
        """Apply what others have committed, even if the listing lags. Return the catalog's tag."""
        key, tag, named = self.container.magic.catalog_key, None, set()
        try:
            tag = self.store.stat(key).tag if self.store.capabilities.swaps else None
            length = min(limits.ITEM, self.container.description.size() + CHUNK // 16)
            with closing(self.store.open(key, length=length, fresh=True)) as reader:
                line = read_up_to(reader, length).partition(b"\n")[0]
            named = Description(read_head(line + b"\n")).last_commits
        except NotFound:
            tag = ABSENT
        except Damaged:
            pass
        self.container.catch_up(named)
        return tag

    def _put_catalog(self, tag: str | None) -> None:
        container, key = self.container, self.container.magic.catalog_key
        syntax, head = syntax_named(key), container.description.for_catalog()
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
        raise Refused(f"{store.location.removeprefix('folder:')} cannot be written: {why}")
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
            container.catch_up()
        _require_state(container, states)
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


@contextmanager
def open_writer(
    store: Store,
    *,
    states: Collection[State] = (State.ACTIVE,),
    create: bool = False,
    like: Description | None = None,
    name: str | None = None,
    alone: bool = False,
) -> Iterator[Writer]:
    """Lock and open a sound container for writing.

    With ``create``, one is made where the location is absent or empty. It joins the collection
    of ``like``, or starts one called ``name``.
    """
    # Looked at before locking too, so that a place that is refused is not even given a lock file.
    unclaimed = _is_unclaimed(store, create)
    if unclaimed:
        store.create()
    with ExitStack() as stack:
        stack.enter_context(exclusive(store))
        if unclaimed and _is_unclaimed(store, create):
            write_magic(store, Magic.new(layout.catalog_key(store)))
        container = stack.enter_context(closing(open_container(store)))
        container.require_sound()
        if create and container.state is State.INITIALIZING and not container.catalog_size:
            states = (*states, State.INITIALIZING)
        _require_state(container, states)
        writer = stack.enter_context(committing(container, states, alone=alone))
        if container.state is State.INITIALIZING:
            _initialize(writer, like, name)
        if not container.catalog_size:
            writer.finish()
            container.catalog_size = store.stat(container.magic.catalog_key).size
        yield writer


def _require_state(container: Container, states: Collection[State]) -> None:
    if container.state not in states:
        raise Refused(
            f"{container.name} is {container.state.name.lower()}, so it cannot be changed this way"
        )


def _is_unclaimed(store: Store, create: bool) -> bool:
    """Say whether a container has yet to be started here, and refuse if none may be."""
    if _is_claimed(store):
        return False
    if not create:
        raise no_container(store)
    occupants = filter(layout.is_occupant, store.list())
    occupant = next((key for key in occupants if not _is_torn_magic(store, key)), None)
    if occupant is None:
        return True
    if _is_claimed(store):  # by another writer, just now
        return False
    raise Refused(
        f"{store.location.removeprefix('folder:')} holds other things (such as {occupant}) and is "
        "not a SIRF container; choose an empty or new location"
    )


def _is_claimed(store: Store) -> bool:
    with suppress(NotFound, CatalogError):
        store.describe()
        if read_magic(store):
            return True
    return bool(layout.list_records(store))


def _is_torn_magic(store: Store, key: str) -> bool:
    if key != layout.MAGIC:
        return False
    with closing(store.open(key, fresh=True)) as reader:
        return Magic.new(layout.catalog_key(store)).to_bytes().startswith(read_up_to(reader, SIZE))


def _initialize(writer: Writer, like: Description | None, name: str | None) -> None:
    container, store = writer.container, writer.store
    if store.capabilities.root_metadata and not store.get_metadata(None).get("sirfcatalogid"):
        write_magic(store, container.magic)  # an earlier run stopped between its two forms
    container_id = new_identifier()
    event = new_event("creation", f"created the container on {container.medium.kind}")
    entries = [
        own_objects.store_readme(store),
        own_objects.store_provenance(store, event, container_id),
    ]
    if writer.lease and container.catch_up():
        return  # another writer made it meanwhile
    description = container.description
    description.begin(container_id, container.medium.identifier, container.magic.catalog_key)
    description.refer("provenance", entries[1].version_id)
    default = os.path.basename(store.location.partition("?")[0].rstrip("/"))
    description.storage.collection_name = names.readable(name or default)
    if like:
        description.storage.collection_id = like.collection_id
        description.storage.collection_name = like.collection_name
    writer.creating = True
    writer.commit(Change(event, EntryMap(entries), new=True), described=True)
    writer.creating, writer.created = False, True
