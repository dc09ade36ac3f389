"""Opening a container. This never writes."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import IO

from sirf_core.catalog.sealed import SealedCatalog
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.contents import Contents
from sirf_core.container.description import Description
from sirf_core.container.magic import Magic, read_magic
from sirf_core.digests import hash_stream
from sirf_core.errors import CatalogError, Damaged, NotFound
from sirf_core.results import Finding
from sirf_core.store import Store, open_store
from sirf_core.store.retry import retry
from sirf_core.streams import spool

Location = str | os.PathLike[str] | Store


@contextmanager
def store_at(location: Location) -> Iterator[Store]:
    """Yield the store for a location. One that the caller passed in is left open."""
    if isinstance(location, Store):
        yield location
    else:
        with open_store(location) as store:
            yield store


def no_container(store: Store, why: str = "") -> NotFound:
    where = store.location.removeprefix("folder:")
    return NotFound(f"there is no SIRF container at {where}{why}; check the location")


def open_container(store: Store) -> Container:
    """Open what can be opened. What is wrong with the catalog or magic object is in ``faults``."""
    try:
        medium = store.describe()
    except NotFound as error:
        raise no_container(store) from error
    fault = None
    try:
        magic = read_magic(store)
    except CatalogError as error:
        magic, fault = None, Finding(layout.MAGIC, None, "damaged", str(error))
    if magic is None:
        if fault is None and not layout.list_records(store):
            raise no_container(store, f" (it has no {layout.MAGIC})")
        fault = fault or Finding(layout.MAGIC, None, "missing", "the magic object is missing")
        magic = Magic.new(guess_catalog_key(store))
    container = _load(Container(store, medium, magic))
    if fault:
        container.faults.insert(0, fault)
    return container


def guess_catalog_key(store: Store) -> str:
    for key in layout.CATALOGS:
        try:
            store.stat(key)
        except NotFound:
            continue
        return key
    return layout.catalog_key(store)


def fetch_catalog(container: Container) -> IO[bytes]:
    """Return a snapshot of the stored catalog, which later commits do not change."""
    key, is_remote = container.magic.catalog_key, container.medium.path is None

    def fetch() -> IO[bytes]:
        with closing(container.store.open(key, fresh=is_remote)) as reader:
            file: IO[bytes] = reader.snapshot() if hasattr(reader, "snapshot") else spool(reader)
            return file

    return retry(fetch)


def _load(container: Container, tries: int = 3) -> Container:
    key = container.magic.catalog_key
    try:
        file = fetch_catalog(container)
        try:
            container.catalog_size = file.seek(0, os.SEEK_END)
            sealed = SealedCatalog.of(file)
        except BaseException:
            file.close()
            raise
        if sealed is None:
            with file:
                return _load_unsealed(container, file)
        container.contents = Contents(sealed)
        container.description = Description(sealed.head)
        container.catalog_mark = container.mark
    except (NotFound, Damaged) as error:
        container.close()
        if isinstance(error, NotFound) and _is_unfinished(container):
            container.catch_up()
            return container
        # Some servers overwrite in place. A writer's lease shows that one may be doing so now,
        # or was cut off there. It may also have finished just before we looked, so look again.
        locks = container.store.capabilities.locks
        excused = not locks and any(container.store.list(layout.WORK))
        if tries > 1 and not excused and (isinstance(error, NotFound) or not locks):
            return _load(Container(container.store, container.medium, container.magic), tries - 1)
        if isinstance(error, NotFound):
            fault = Finding(key, None, "missing", "the catalog is missing")
        else:
            fault = Finding(key, None, "damaged", f"the catalog is damaged: {error}")
        return _from_records(container, fault, excused=excused)
    container.catch_up()
    # Only a server can have torn a record. Elsewhere one that cannot be read has rotted.
    lost = container.unreadable if container.store.capabilities.locks else container.lost
    container.faults += container.record_faults(lost)
    return container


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
    from sirf_core.container.entry_map import EntryMap
    from sirf_core.container.foreign import read_unsealed

    container.description, entries = read_unsealed(file)
    file.seek(0)
    container.catalog_mark = "sha256:" + hash_stream(file).digests["sha256"]
    named = set(container.description.last_commits)
    for entry in entries:
        container.contents.put(entry)
    container.unsealed = True
    container.catch_up()
    records = named.union(layout.list_records(container.store))
    if not records:
        return container
    rebuilt = audit.replay(container, records)
    listed = EntryMap(container.contents)
    if differences := list(audit.disagreements(audit.claims(container), listed, rebuilt)):
        detail = f"the catalog was altered ({differences[0].name}: {differences[0].detail})"
        fault = Finding(container.magic.catalog_key, None, "damaged", detail)
        rebuilt.faults = [fault, *differences]
        rebuilt.catalog_size = container.catalog_size
        return rebuilt
    container.faults += rebuilt.record_faults(rebuilt.lost | (named & rebuilt.unreadable.keys()))
    container.description.restore_storage(rebuilt.description)
    return container


def _from_records(container: Container, fault: Finding, *, excused: bool) -> Container:
    from sirf_core.container import audit

    rebuilt = audit.replay(container)
    rebuilt.catalog_size = container.catalog_size
    if not (excused and rebuilt.description.last_commits and not rebuilt.lost):
        rebuilt.faults = [fault, *rebuilt.record_faults(rebuilt.unreadable)]
    return rebuilt
