"""A volume that holds plain files and no container, shown as one that can only be read."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import layout
from sirf_core.container.container import Container, name_of
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import Magic
from sirf_core.errors import NotFound, Refused
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.store import Cartridge, Medium, PlainFile, PlainFiles, Reader, Stat, Store
from sirf_core.units import some_of

Learned = Callable[[str], Mapping[str, str]]
"""For a volume, the SHA-256 once taken of each file that stated no digest, by its identity."""

ON_TAPE, FIRST_READING = "the tape", "the first reading of the tape"
_READ_ONLY = "it is a plain tape, which is only ever read"


def entry_for(file: PlainFile, volume: str, learned: Mapping[str, str]) -> Entry:
    """Files with one name and the same stated digests are one version, on whatever volume."""
    facts = sorted(file.digests.items()) or (volume, file.kind == "file" and file.identity)
    told = ascii((file.name, file.kind, file.size, file.target, facts))
    key = "plain-" + hashlib.sha256(told.encode()).hexdigest()[:32]
    entry = Entry(key, file.identity or key, file.name, file.kind, target=file.target)
    entry.mtime_ns = file.mtime_ns
    if file.kind == "file":
        first = {digests.DEFAULT: learned[file.identity]} if file.identity in learned else {}
        entry.size, entry.digests = file.size, file.digests | first
        who = {name: FIRST_READING if name in first else ON_TAPE for name in entry.digests}
        entry.originators = tuple(sorted(who.items()))
    return entry


def open_plain(store: Store, learned: Learned, *, even_empty: bool) -> Container | None:
    """Return None unless the store is a volume with something on it."""
    if (files := store.plain_files()) is None or (medium := store.describe()).cartridge is None:
        return None
    cartridge, entries, unfinished = medium.cartridge, EntryMap(), []
    known, state = learned(cartridge.volume), hashlib.sha256()
    for file in files.walk():
        entries.put(entry := entry_for(file, cartridge.volume, known))
        state.update(f"{entry.version_id}{entry.digests}".encode())
        if file.unfinished:
            unfinished.append(file.name)
    if not even_empty and not any(entry.kind != "folder" for entry in entries):
        return None
    if unfinished:
        message = "%s: these were still being written when it was indexed, and may be short: %s"
        logging.getLogger("sirf").warning(message, name_of(store), some_of(unfinished, 20))
    medium = replace(medium, read_only=_READ_ONLY, space=None)
    magic = Magic.new(layout.catalog_key(store)).in_format(None)
    container = Container(_View(store, medium, files, entries), medium, magic)
    container.is_plain, container.catalog_mark = True, _mark(cartridge, state.hexdigest())
    description = container.description
    description.begin(cartridge.volume, medium.identifier, "")
    description.information.specification = None
    description.storage.collection_name = names.readable(medium.label or cartridge.name)
    for entry in entries:
        container.contents.put(entry, new=True)
    return container


def _mark(cartridge: Cartridge, digest: str) -> str:
    return f"{cartridge.generation}:{digest}"


def generation_of(mark: str) -> int:
    return int(mark.partition(":")[0] or 0)


class _View(Store):
    """Gives a volume's files by their entries' keys, and has no way to change them."""

    def __init__(self, store: Store, medium: Medium, files: PlainFiles, entries: EntryMap) -> None:
        super().__init__(store.location)
        self.capabilities = replace(store.capabilities, root_metadata=False, travels=False)
        self.local_path, self._medium = store.local_path, medium
        self._files, self._entries = files, entries

    def _name(self, key: str) -> str:
        if (entry := self._entries.get(key)) is None:
            raise NotFound(f"{name_of(self)} has no {key}")
        return entry.name

    def describe(self) -> Medium:
        return self._medium

    def open(self, key: str, **options: Any) -> Reader:
        return self._files.open(self._name(key), **options)

    def stat(self, key: str) -> Stat:
        if (file := self._files.find(name := self._name(key))) is None:
            raise NotFound(f"{name_of(self)} no longer has {name}")
        return Stat(size=file.size, position=file.position)

    def list(self, folder: str = "") -> Iterator[str]:
        return iter(() if folder else self._entries.ids)

    def create(self, *_: object, **__: object) -> NoReturn:
        raise Refused(f"{name_of(self)} cannot be written: {_READ_ONLY}")

    put = delete = lock = create
