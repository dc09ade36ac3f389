"""All that the tapes of one collection hold, as far as the finding aid and their history tell."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import chain
from typing import NamedTuple

from sirf_core import digests
from sirf_core.aid.database import FindingAid
from sirf_core.aid.rows import Copy, Holding
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.history import heard_of
from sirf_core.container.magic import Magic
from sirf_core.container.past import as_stored_here, tree_at
from sirf_core.container.records import is_own_record
from sirf_core.container.versions import as_name
from sirf_core.errors import NotFound
from sirf_core.model import names
from sirf_core.model.entry import Entry, Tombstone
from sirf_core.results import Finding, Result
from sirf_core.spill import Keys
from sirf_core.store import Medium, Store
from sirf_core.streams import drain
from sirf_core.transfer.choice import chosen_versions
from sirf_core.units import some_of

_OF_LENGTH = {
    64: ("sha256", "blake2s"),
    128: ("sha512", "blake2b"),
    40: ("sha1",),
    32: ("md5", "xxh128"),
    16: ("xxh64", "xxh3"),
}


class _Past(NamedTuple):
    tree: EntryMap
    records: int
    """How many the history has that it was read from."""
    said: Result
    heard_of: Keys


class Shelf:
    def __init__(
        self, store: Store, wanted: Sequence[str], version: int | None, moment: str | None = None
    ) -> None:
        self._store, self._wanted, self._version, self._moment = store, wanted, version, moment
        self.past: _Past | None = None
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

    def go_back(self, container: Container, moment: str) -> Container:
        """Return a cartridge's part of the tree at a moment, by the longest history seen so far."""
        records = sum(
            entry.role == "log" and not is_own_record(entry)
            for entry in container.contents.find(["log"])
        )
        if self.past is None or records > self.past.records:
            tree = tree_at(container, moment, said := Result())
            self.past, self._chosen = _Past(tree, records, said, Keys()), None
            for entry in chain(container.contents, heard_of(container, Result())):
                self.past.heard_of.add(entry.version_id)
        for entry in container.contents:
            if entry.removed and entry.role == "content":
                self._known.put(entry)
                self._chosen = None
        return as_stored_here(container, self.past.tree, self.past.said)[0]

    def tell_of_the_past(self, result: Result) -> None:
        """Pass on what there is to say of the tree, and say if another tape knows more."""
        moment, past = self._moment or "", self.past
        known = (e for e in self._known if not e.removed and (e.created or "") <= moment)
        later = (
            [e.name for e in known if not past or e.version_id not in past.heard_of]
            if moment
            else []
        )
        if past:
            result.notes += dict.fromkeys(past.said.notes)
            result.findings += past.said.findings
        if later:
            detail = (
                "a later tape knows of adds that those which were read do not; restore from a "
                "library that has it, or gather the set into a folder with sirf copy"
            )
            result.findings.append(Finding(some_of(sorted(later)), None, "unchecked", detail))

    @property
    def chosen(self) -> EntryMap:
        """The version of each name that a restore from all the tapes would take."""
        if self._chosen is None:
            whole = Container(self._store, Medium(kind=""), Magic.new(layout.CATALOGS[0]))
            entries = self.past.tree if self.past else () if self._moment else self._known
            for entry in entries:
                known = self._known.get(entry.version_id) if self.past else None
                if not (known and known.removed):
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
    for digits, algorithms in _OF_LENGTH.items():
        if digest := re.search(f"(?m)^[0-9a-f]{{{digits}}}$", held.terms):
            entry.digests = dict.fromkeys(algorithms, digest[0])
            break
    entry.removed = Tombstone("", "", "it was removed from its tape") if held.removed else None
    return entry


def is_proven(entry: Entry, to: str) -> bool:
    """Say whether a folder has an entry beyond doubt, whatever its size and time say."""
    is_provable = entry.kind == "folder" or entry.target or digests.usable(entry.digests)
    return bool(is_provable) and is_restored(entry, to, by_hash=True)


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
        if entry.kind == "folder":
            return stat.S_ISDIR(seen.st_mode)
        is_dated = (
            entry.mtime_ns is not None and entry.mtime_ns // 10**9 == seen.st_mtime_ns // 10**9
        )
        if entry.kind == "link":
            target = names.from_bytes(os.readlink(path))
            return is_dated if entry.target is None else target == entry.target
        if not stat.S_ISREG(seen.st_mode) or entry.size not in (None, seen.st_size):
            return False
        is_plausible = is_dated and entry.version == 1 and not by_hash
        if is_plausible or not (algorithms := digests.usable(entry.digests)):
            return is_dated
        # One that is taken from the finding aid may be of either of two algorithms.
        wanted = entry.digests[algorithms[0]]
        with open(path, "rb") as file:
            hashing = digests.HashingReader(
                file, [n for n in algorithms if entry.digests[n] == wanted]
            )
            drain(hashing)
        return any(digests.agree(name, found, wanted) for name, found in hashing.digests.items())
    return False
