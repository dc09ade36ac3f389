"""Opening a container. This never writes."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import IO

from msgspec.structs import replace

from sirf_core.catalog import limits
from sirf_core.catalog.sealed import SealedCatalog, read_head
from sirf_core.container import layout
from sirf_core.container.container import Container, Health, name_of
from sirf_core.container.contents import Contents
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import Magic, damaged_magic, is_torn, read_magic
from sirf_core.container.records import Record
from sirf_core.container.rereading import rereads
from sirf_core.container.unlocking import beneath, can_open, recorded_recipients, unlocked
from sirf_core.digests import hash_stream
from sirf_core.errors import CatalogError, Conflict, Damaged, NotFound, Offline, SirfError
from sirf_core.model.entry import Entry
from sirf_core.results import Finding
from sirf_core.store import Store, open_store
from sirf_core.store.retry import retry
from sirf_core.streams import read_up_to

Location = str | os.PathLike[str] | Store
_OTHER_RECIPIENTS = damaged_magic("its recipients are not those that the container was made for")


@contextmanager
def store_at(location: Location) -> Iterator[Store]:
    """Yield the store for a location. One that the caller passed in is left open."""
    if isinstance(location, Store):
        yield location
    else:
        with open_store(location) as store:
            yield store


def no_container(store: Store, why: str = "") -> NotFound:
    with suppress(SirfError):
        if (files := store.plain_files()) and any(files.walk()):
            return NotFound(
                f"there is no SIRF container at {name_of(store)}, only plain files; ls, track, "
                "verify and get read those, and sirf add takes them into a container"
            )
    return NotFound(f"there is no SIRF container at {name_of(store)}{why}; check the location")


def open_container(
    store: Store, *, fresh: bool = False, load: Callable[[Container, bool], Container] | None = None
) -> Container:
    """Open what can be opened. What is wrong with the catalog or magic object is in ``faults``.

    ``fresh`` reads the catalog from the medium itself, as a check must.
    """
    try:
        medium = store.describe()
    except NotFound as error:
        raise no_container(store) from error
    magic, fault = find_magic(store)
    if fault and fault.status == "missing" and not layout.list_records(store):
        raise no_container(store, f" (it has no {layout.MAGIC})")
    if fault and is_torn(store) and not any(map(_is_more_than_magic, store.list())):
        raise no_container(store, " (making one was cut off)")
    load = load or load_catalog
    container = load(Container(unlocked(store, magic.recipients), medium, magic), fresh)
    if (recipients := _true_recipients(container)) != magic.recipients:
        container.close()
        magic, fault = magic.encrypted_to(recipients), _OTHER_RECIPIENTS
        container = load(Container(unlocked(store, recipients), medium, magic), fresh)
    if fault and _is_being_upgraded(container):
        container.magic = Magic.new(magic.catalog_key, 1)
    elif fault := fault or unsealed_magic_fault(container):
        container.faults.insert(0, fault)
    beneath(container.store).has_parity = container.description.storage.parity not in (None, "0")
    if container.faults:
        from sirf_core.container.cache import CacheFolder

        CacheFolder(store, medium).clear()  # or else its index would hide what is now known
    return container


def _true_recipients(container: Container) -> tuple[str, ...]:
    """Whoever can write to the store can add a recipient to the magic object, which is clear."""
    stated = container.magic.recipients
    if container.faults:
        return recorded_recipients(container.store, stated)
    return stated and (container.description.recipients or stated)


def opened(store: Store) -> Store:
    """Return the store through which the container there, if there is one, is read."""
    magic, fault = find_magic(store)
    return store if fault and not magic.recipients else unlocked(store, magic.recipients)


def require_same(container: Container) -> None:
    """Refuse if the container that was opened a while ago has been swapped or rolled back."""
    store, heads = container.store, container.description.last_commits
    if not heads or any(layout.exists(store, key) for key in heads):
        return
    with suppress(NotFound, Damaged):  # the record may only be lost
        stored = Description(read_head(first_line(store, container.magic.catalog_key)))
        if stored.id == container.description.id and all(map(stored.includes, heads)):
            return
    raise Conflict(f"{container.name} no longer holds the container as it was opened")


def _is_more_than_magic(key: str) -> bool:
    return key != layout.MAGIC and layout.is_occupant(key)


def find_magic(store: Store, *, doubting: bool = False) -> tuple[Magic, Finding | None]:
    """Return the magic object, or one to stand in for it and what is wrong.

    With ``doubting``, even the recipients of a sound one are held against the records.
    """
    magic, fault = _stored_magic(store)
    stated = magic.recipients
    if doubting or fault or magic.fault or (stated and not can_open(stated)):
        recipients = recorded_recipients(store, stated)
        if recipients != stated and not (fault or magic.fault):
            fault = _OTHER_RECIPIENTS
        magic = magic.encrypted_to(recipients)
    return magic, fault


def _stored_magic(store: Store) -> tuple[Magic, Finding | None]:
    try:
        magic = read_magic(store)
        fault = Finding(layout.MAGIC, None, "missing", "the magic object is missing")
    except CatalogError as error:
        magic, fault = None, Finding(layout.MAGIC, None, "damaged", str(error))
    if magic is None:
        return Magic.new(guess_catalog_key(store)), fault
    key = magic.catalog_key
    if magic.is_ours and not magic.proves_itself and not layout.exists(store, key):
        usual = guess_catalog_key(store)
        if usual != key and layout.exists(store, usual):
            return Magic.new(usual), damaged_magic(f"it names the catalog {key}, not {usual}")
    return magic, None


def unsealed_magic_fault(container: Container) -> Finding | None:
    """Format 1 did not seal the magic object, but always wrote the same one."""
    magic = container.magic
    if magic.proves_itself or not magic.stored or not container.description.last_commits:
        return None
    if not magic.is_ours and container.health is Health.REWRITTEN:
        return None  # other software wrote both again
    if any(entry.role == "readme" for entry in container.contents.named([layout.README])):
        return damaged_magic("it is not as it was written")
    return None  # the container was made by other software, with a magic object of its own


def _is_being_upgraded(container: Container) -> bool:
    """An upgrade writes the magic object after its record, and before the catalog."""
    stored = container.contents.catalog
    return (
        stored is not None
        and Description(stored.head).format < container.description.format
        and _may_be_torn(container.store)
    )


def _may_be_torn(store: Store) -> bool:
    """Some servers overwrite in place. A writer's lease shows that one may be doing so now, or
    was cut off there."""
    return not store.capabilities.locks and any(store.list(layout.WORK))


def guess_catalog_key(store: Store) -> str:
    present = (key for key in layout.CATALOGS if layout.exists(store, key))
    return next(present, layout.catalog_key(store))


def fetch_catalog(container: Container, *, fresh: bool = False) -> IO[bytes]:
    """Return a snapshot of the stored catalog, which later commits do not change."""
    key, is_remote = container.magic.catalog_key, container.medium.path is None
    return retry(lambda: container.store.open_seekable(key, fresh=fresh or is_remote))


def first_line(store: Store, key: str) -> bytes:
    """Return a stored catalog's first line, unchecked, and transfer little more."""
    length = 64 << 10
    while True:
        with closing(store.open(key, length=length, fresh=True)) as reader:
            start = read_up_to(reader, length)
        if b"\n" in start or len(start) < length or length >= limits.ITEM:
            return start.partition(b"\n")[0] + b"\n"
        length *= 4


def load_catalog(container: Container, fresh: bool, tries: int = 3) -> Container:
    store, key = container.store, container.magic.catalog_key
    try:
        file = fetch_catalog(container, fresh=fresh)
        try:
            container.catalog_size = file.seek(0, os.SEEK_END)
            sealed = SealedCatalog.of(file)
        except BaseException:
            file.close()
            raise
        if sealed is None:
            with file:
                loaded = _load_unsealed(container, file)
            if not loaded.faults or tries <= 3 - min(rereads(store), 2):
                return loaded
            return load_catalog(
                Container(store, container.medium, container.magic), True, tries - 1
            )
        container.contents = Contents(sealed)  # so that it is closed, should the next line fail
        container.begin_at(Description(sealed.head), container.contents)
    except Offline:
        if not layout.list_records(store):
            raise
        return _without_catalog(container)
    except (NotFound, Damaged) as error:
        container.close()
        if isinstance(error, NotFound) and _is_unfinished(container):
            container.catch_up()
            return container
        # The writer may also have finished just before we looked, so look again.
        excused = _may_be_torn(store)
        may_change = isinstance(error, NotFound) or not store.capabilities.locks
        if tries > 1 and may_change and not excused:
            return load_catalog(
                Container(store, container.medium, container.magic), fresh, tries - 1
            )
        if isinstance(error, NotFound):
            fault = Finding(key, None, "missing", "the catalog is missing")
        else:
            fault = Finding(key, None, "damaged", f"the catalog is damaged: {error}")
        return _from_records(container, fault, excused=excused)
    return with_later_records(container)


def with_later_records(
    container: Container, fetch: Callable[[str], Record] | None = None
) -> Container:
    store, description = container.store, container.description
    try:
        listed = layout.list_records(store, description.unlisted_up_to)
        if description.unlisted_up_to and not description.last_commits <= set(listed):
            listed = layout.list_records(store)
    except Damaged as error:
        detail = f"the commit records cannot be listed: {error}"
        container.faults.append(Finding(layout.LOG, None, "damaged", detail))
        return container
    if is_borrowed(store, description, container.contents.find([layout.LOG]), listed):
        container.close()
        detail = f"the catalog is that of another container, {container.description.id}"
        fault = Finding(container.magic.catalog_key, None, "damaged", detail)
        return _from_records(container, fault, excused=False)
    container.apply_records(listed, fetch)
    # Only a server can have torn a record. Elsewhere one that cannot be read has rotted.
    lost = container.unreadable if store.capabilities.locks else container.lost
    container.faults += container.record_faults(lost)
    return container


def is_borrowed(
    store: Store, description: Description, entries: Iterable[Entry], records: Sequence[str]
) -> bool:
    """Say whether a catalog belongs to another log than the one that has these records."""
    listed = set(records)
    if description.last_commits <= listed or any(entry.key in listed for entry in entries):
        return False
    for key in reversed(records):
        with suppress(NotFound, Damaged), closing(Record.fetch(store, key)) as record:
            return record.header.container != description.id
    return False


def _is_unfinished(container: Container) -> bool:
    """Say whether the store holds no more than the first steps of making a container."""
    first_steps = (layout.MAGIC, layout.README, layout.LOG, layout.WORK, "provenance-")
    store = container.store
    return (
        container.magic.is_ours
        and all(layout.sequence_of(key) == 1 for key in layout.list_records(store))
        and all(key.startswith(first_steps) for key in filter(layout.is_occupant, store.list()))
    )


def _load_unsealed(container: Container, file: IO[bytes]) -> Container:
    from sirf_core.container import audit
    from sirf_core.container.foreign import read_unsealed

    description, entries = read_unsealed(file)
    file.seek(0)
    mark = "sha256:" + hash_stream(file).digests["sha256"]
    named = set(description.last_commits)
    records = named.union(layout.list_records(container.store))
    rebuilt = audit.replay(container, records)
    container.description, container.catalog_mark, container.unsealed = description, mark, True
    for entry in entries:
        # Checks count from this container's own commits, which may have begun again.
        known = entry.checked_in < rebuilt.next_commit
        container.contents.put(entry if known else replace(entry, checked_in=0))
    if not records:
        return container
    container.catch_up()
    listed = EntryMap(container.contents)
    differences = list(audit.disagreements(audit.claims(container), listed, rebuilt))
    if differences or description.was_sealed:
        detail = "the catalog is damaged: its seal does not hold"
        if differences:
            detail = f"the catalog was altered ({differences[0].name}: {differences[0].detail})"
        container.faults = [Finding(container.magic.catalog_key, None, "damaged", detail)]
    if differences or (container.faults and not rebuilt.unreadable):
        rebuilt.faults = container.faults + differences
        rebuilt.catalog_size = container.catalog_size
        return rebuilt
    container.faults += rebuilt.record_faults(rebuilt.lost | (named & rebuilt.unreadable.keys()))
    container.description.restore_storage(rebuilt.description)
    return container


def _without_catalog(container: Container) -> Container:
    """Raises ``Offline`` if a record is too."""
    from sirf_core.container import audit

    rebuilt = audit.replay(container)
    rebuilt.catalog_is_offline = True
    rebuilt.catalog_size = container.store.stat(container.magic.catalog_key).size
    rebuilt.faults = rebuilt.record_faults(rebuilt.lost)
    return rebuilt


def _from_records(container: Container, fault: Finding, *, excused: bool) -> Container:
    from sirf_core.container import audit

    rebuilt = audit.replay(container)
    rebuilt.catalog_size = container.catalog_size
    if not (excused and rebuilt.description.last_commits and not rebuilt.lost):
        rebuilt.faults = [fault, *rebuilt.record_faults(rebuilt.unreadable)]
    return rebuilt
