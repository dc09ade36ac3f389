"""All that the tapes of one collection hold, as far as the finding aid and their history tell."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

from sirf_core import digests
from sirf_core.aid.database import FindingAid
from sirf_core.aid.rows import Copy, Holding
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import heard_of
from sirf_core.container.magic import Magic
from sirf_core.container.versions import as_name
from sirf_core.errors import NotFound
from sirf_core.model import names
from sirf_core.model.entry import Entry, Tombstone
from sirf_core.results import Result
from sirf_core.store import Medium, Store
from sirf_core.transfer.choice import chosen_versions


class Shelf:
    def __init__(self, store: Store, wanted: Sequence[str], version: int | None) -> None:
        self._store, self._wanted, self._version = store, wanted, version
        self._known = EntryMap()
        self._chosen: EntryMap | None = None
        self.unmatched = set(wanted)
        """What was asked for, and is nothing that is known of the collection."""

    def ask_aid(self, aid: FindingAid, copies: Sequence[Copy]) -> None:
        for held in aid.files_on(copies):
            if held.removed or held.version_id not in self._known.ids:
                self._known.put(_entry(held))
        self._chosen = None

    def learn_from(self, container: Container, result: Result, *, history: bool) -> None:
        for entry in heard_of(container, result) if history else ():
            if not ((known := self._known.get(entry.version_id)) and known.removed):
                self._known.put(entry)
        for entry in container.contents:
            if entry.role == "content":
                self._known.put(entry)
        self._chosen = None

    @property
    def chosen(self) -> EntryMap:
        """The version of each name that a restore from all the tapes would take."""
        if self._chosen is None:
            whole = Container(self._store, Medium(kind=""), Magic.new(layout.CATALOGS[0]))
            for entry in self._known:
                whole.contents.put(entry)
            self._chosen, outcome = EntryMap(), Result()
            with suppress(NotFound):
                self._chosen = chosen_versions(whole, self._wanted, self._version, outcome)
                failed = {finding.name for finding in outcome.findings}
                self.unmatched = {text for text in self._wanted if as_name(text) in failed}
        return self._chosen


def _entry(held: Holding) -> Entry:
    """The finding aid keeps times to the second, and digests without their names."""
    entry = Entry(held.version_id, held.version_id, names.from_bytes(held.name))
    entry.kind = "folder" if held.kind == "folder" else "link" if held.kind == "link" else "file"
    entry.version, entry.created, entry.size = held.version, held.created or None, held.size
    with suppress(ValueError):
        entry.mtime_ns = int(datetime.fromisoformat(held.modified or "").timestamp()) * 10**9
    if digest := re.search(r"(?m)^[0-9a-f]{64}$", held.terms):
        entry.digests = {"sha256": digest[0]}
    entry.removed = Tombstone("", "", "it was removed from its tape") if held.removed else None
    return entry


def is_free(entry: Entry, to: str) -> bool:
    """Say whether a folder has nothing of an entry's name."""
    return not os.path.lexists(names.to_bytes(f"{to}/{entry.name}"))


def is_restored(entry: Entry, to: str, *, by_hash: bool = False) -> bool:
    """Say whether a folder has an entry already.

    A restore leaves no partial file under its name and sets its time, so where a name has only
    one version, that spares hashing all that earlier tapes gave, unless ``by_hash`` asks for it.
    """
    with suppress(OSError, ValueError):
        seen = os.lstat(path := names.to_bytes(f"{to}/{entry.name}"))
        if entry.kind != "file":
            return (stat.S_ISDIR if entry.kind == "folder" else stat.S_ISLNK)(seen.st_mode)
        if not stat.S_ISREG(seen.st_mode) or entry.size not in (None, seen.st_size):
            return False
        is_dated = (
            entry.mtime_ns is not None and entry.mtime_ns // 10**9 == seen.st_mtime_ns // 10**9
        )
        is_plausible = is_dated and entry.version == 1 and not by_hash
        for name in () if is_plausible else digests.usable(entry.digests)[:1]:
            with open(path, "rb") as file:
                found = digests.hash_stream(file, name).digests[name]
            return digests.agree(name, found, entry.digests[name])
        return is_dated
    return False
