"""Opening a container. This never writes."""

from __future__ import annotations

import hashlib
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
from sirf_core.errors import CatalogError, Damaged, NotFound
from sirf_core.results import Finding
from sirf_core.store import Store, open_store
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
    with closing(
        container.store.open(container.magic.catalog_key, fresh=_is_remote(container))
    ) as r:
        if hasattr(r, "snapshot"):
            file: IO[bytes] = r.snapshot()
            return file
        return spool(r)


def _is_remote(container: Container) -> bool:
    return container.medium.path is None


def _load(container: Container, *, again: bool = False) -> Container:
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
    except NotFound:
        if _is_unfinished(container):
            container.catch_up()
            return container
        if not again:  # another writer may have finished making the container just now
            return _load(container, again=True)
        return _from_records(container, [Finding(key, None, "missing", "the catalog is missing")])
    except Damaged as error:
        detail = f"the catalog is damaged: {error}"
        return _from_records(container, [Finding(key, None, "damaged", detail)])
    container.catch_up()
    container.faults += container.record_faults(container.lost)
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
    container.catalog_mark = "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type]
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


def _from_records(container: Container, faults: list[Finding]) -> Container:
    from sirf_core.container import audit

    container.close()
    rebuilt = audit.replay(container)
    rebuilt.catalog_size = container.catalog_size
    # Some servers overwrite in place. A writer's lease shows that it may have been cut off there.
    interrupted = not container.store.capabilities.locks and any(container.store.list(layout.WORK))
    if not (interrupted and rebuilt.description.last_commits and not rebuilt.lost):
        rebuilt.faults = faults + rebuilt.record_faults(rebuilt.unreadable)
    return rebuilt
