"""Opening a large container through its index on this machine, and asking only what is new.

An index holds a state that the stored catalog once had. It is used only if commit records lead
from there to the state that the catalog has now. It is never evidence: before a catalog is written
or anything is erased, ``read_from_store`` puts the store's own word in its place.
"""

from __future__ import annotations

import hashlib
from contextlib import suppress
from functools import partial

from sirf_core.catalog.sealed import SealedCatalog, read_head
from sirf_core.container import cache, layout, opening
from sirf_core.container.cache import CacheFolder
from sirf_core.container.container import Container, Health
from sirf_core.container.contents import Contents
from sirf_core.container.description import Description
from sirf_core.container.records import Record
from sirf_core.errors import CatalogError, Damaged, NotFound, Offline, Refused
from sirf_core.store import CHUNK, Stat, Store
from sirf_core.streams import chunks_to

_FEW_RECORDS, _FEW_ENTRIES = 200, 5000
"""With more changes than these since an index was written, it is written again."""
_TOO_OLD = 2000
_SEEN = "seen"


def open_indexed(store: Store, *, fresh: bool = False) -> Container:
    """Open a container as ``open_container`` does, but spare reading a large catalog."""
    return opening.open_container(store, fresh=fresh, load=_load)


def read_from_store(container: Container) -> None:
    """Have a container that was opened through an index rest on its stored catalog instead."""
    if container.index is None:
        return
    stored = opening.open_container(container.store)
    try:
        stored.catch_up(container.description.last_commits)  # a listing may lag
        if stored.health is not Health.SOUND or not all(
            map(stored.has_record, container.description.last_commits)
        ):
            container.index.folder.clear()
            stored.require_sound()
            raise CatalogError(f"{container.name} was changed by other means; run sirf verify")
    except BaseException:
        stored.close()
        raise
    container.rest_on(stored)


def _load(container: Container, fresh: bool) -> Container:
    store, magic = container.store, container.magic
    if not (cache.limit() and magic.format == layout.FORMAT and magic.proves_itself):
        return opening.load_catalog(container, fresh)
    try:
        stat = store.stat(magic.catalog_key)
        is_large = stat.size >= layout.LARGE_CATALOG
        shown = _Shown(stat, opening.first_line(store, magic.catalog_key)) if is_large else None
    except (NotFound, Damaged, Offline, Refused):
        shown = None
    if shown is None or not shown.description.last_commits:
        return opening.load_catalog(container, fresh)

    from sirf_core.container.index import Unusable, write_index

    folder = CacheFolder(store, container.medium)
    try:
        if _through_index(container, shown, folder):
            return container
    except Unusable:
        pass
    except BaseException:
        container.close()
        raise
    container.close()
    folder.clear()
    container = opening.load_catalog(Container(store, container.medium, magic), fresh)
    catalog = container.contents.catalog
    is_as_shown = catalog is not None and container.catalog_mark == shown.mark
    # An index takes less than a fifth of its catalog's size.
    if catalog and is_as_shown and not container.unreadable and shown.size < 5 * cache.limit():
        with suppress(Unusable, Damaged):
            write_index(folder, shown.line, catalog.entries())
            shown.remember(folder)
        folder.make_room()
    return container


class _Shown:
    """What the store shows of a catalog without giving all of it."""

    def __init__(self, stat: Stat, line: bytes) -> None:
        self.line, self.size = line, stat.size
        self.description = Description(read_head(line))
        self.mark = " ".join(sorted(self.description.last_commits))
        looks = f"{stat!r} {hashlib.sha256(line).hexdigest()}"
        self._seen = self.mark.encode(), looks.encode()

    def remember(self, folder: CacheFolder) -> None:
        folder.write(_SEEN, b"\n".join(self._seen))

    def is_explained(self, container: Container, folder: CacheFolder) -> bool:
        """Say whether it is the catalog that was seen last, or commits account for the change."""
        mark, _, looks = (folder.read(_SEEN) or b"").partition(b"\n")
        if (mark, looks) == self._seen:
            return True
        if mark in (b"", self._seen[0]):
            return False
        abilities = container.store.capabilities
        if abilities.local and not abilities.sequential:  # where the seal is cheap to check
            with suppress(NotFound, Damaged), opening.fetch_catalog(container) as file:
                if SealedCatalog.of(file):
                    self.remember(folder)
                    return True
            return False
        self.remember(folder)
        return True


def _through_index(container: Container, shown: _Shown, folder: CacheFolder) -> bool:
    """Fill in a container from its index. Say whether that gave a sound one."""
    from sirf_core.container.index import Index, write_index

    store, heads = container.store, shown.description.last_commits
    if not shown.is_explained(container, folder):
        return False
    fetch = None if store.capabilities.local else partial(_kept_record, store, folder)

    def start() -> None:
        index = Index(folder, lambda: opening.open_container(store).contents)
        container.begin_at(Description(read_head(index.first_line)), Contents(index=index))

    start()
    if max(map(layout.sequence_of, heads)) - container.next_commit > _TOO_OLD:
        return False
    container.apply_records(heads, fetch)
    if container.description.last_commits != heads or container.unreadable or container.recovered:
        return False
    if len(container.unwritten) > _FEW_RECORDS or container.contents.changed > _FEW_ENTRIES:
        folder.clear()
        write_index(folder, shown.line, container.contents)
        shown.remember(folder)
        container.close()
        start()
        folder.make_room()
    if container.description.last_commits != heads:  # another process has replaced it just now
        return False
    container.description, container.catalog_mark = shown.description, shown.mark
    container.catalog_size, container.behind, container.unwritten = shown.size, False, {}
    folder.note_use()
    is_same = opening.with_later_records(container, fetch) is container
    return is_same and not container.faults and not container.unreadable


def _kept_record(store: Store, folder: CacheFolder, key: str) -> Record:
    """Return a record, from the server only the first time. Its name proves the kept bytes."""
    name = key.removeprefix(layout.LOG)
    with suppress(OSError):
        file = open(folder.path(name), "rb")  # noqa: SIM115
        try:
            return Record(key, file)
        except (OSError, CatalogError):
            file.close()
    record = Record.fetch(store, key)
    with suppress(OSError), folder.replacing(name) as draft, open(draft, "wb") as copy:
        record.file.seek(0)
        chunks_to(copy, record.file)
    if record.size > CHUNK:
        folder.make_room()
    return record
