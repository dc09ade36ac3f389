"""All that the tapes of one collection hold, as far as the finding aid and their history tell."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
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
from sirf_core.errors import NotFound, Refused
from sirf_core.model import names
from sirf_core.model.entry import Entry, Tombstone
from sirf_core.results import Finding, Result
from sirf_core.store import Medium, Store
from sirf_core.streams import drain
from sirf_core.transfer import long_paths
from sirf_core.transfer.choice import chosen_versions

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
    written: str
    """When that tape was last written."""
    said: Result


class Shelf:
    def __init__(
        self, store: Store, wanted: Sequence[str], version: int | None, moment: str | None = None
    ) -> None:
        self._store, self._wanted, self._version, self._moment = store, wanted, version, moment
        self.past: _Past | None = None
        self._longest, self._is_seen = (-1, ""), False
        self._known = EntryMap()
        self._chosen: EntryMap | None = None
        self.unmatched = set(wanted)
        """What was asked for, and is nothing that is known of the collection."""

    def ask_aid(self, aid: FindingAid, copies: Sequence[Copy]) -> None:
        for copy in copies if self._moment else ():
            self._longest = max(self._longest, (history_on(aid, copy), copy.label))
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
        self._is_seen = True
        logs = [entry for entry in container.contents.find(["log"]) if entry.role == "log"]
        records = sum(not is_own_record(entry) for entry in logs)
        if self.past is None or records > self.past.records:
            written = max((entry.created or "" for entry in logs), default="")
            tree = tree_at(container, moment, said := Result())
            self.past, self._chosen = _Past(tree, records, written, said), None
        for entry in container.contents:
            if entry.removed and entry.role == "content":
                self._known.put(entry)
                self._chosen = None
        return as_stored_here(container, self.past.tree, self.past.said)[0]

    def require_whole_history(self) -> None:
        """Refuse a tree from tapes that were shelved before the moment, if another knows more."""
        past, (most, label) = self.past, self._longest
        if past and past.records < most and past.written[:19] <= (self._moment or "")[:19]:
            raise Refused(
                f"{label} has a later history, so the tree is not known without it; restore from "
                "a library that has it, or gather the set into a folder with sirf copy"
            )

    def tell_of_the_past(self, result: Result) -> None:
        if self.past:
            result.notes += dict.fromkeys(self.past.said.notes)
            result.findings += self.past.said.findings
        elif self._moment and not self._is_seen:
            detail = "it has such a name too, but its history cannot be read without it"
            result.findings.append(Finding(self._longest[1], None, "unchecked", detail))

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


def history_on(aid: FindingAid, copy: Copy) -> int:
    """Return how many records a tape has from other containers."""
    own = (layout.sequence_of(key) for key in copy.mark.split() if layout.RECORD.fullmatch(key))
    return aid.records_on(copy) - max(own, default=0)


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
    return not long_paths.exists(names.to_bytes(f"{to}/{entry.name}"), follow_links=False)


def is_restored(entry: Entry, to: str, *, by_hash: bool = False) -> bool:
    """Say whether a folder has an entry already.

    A restore leaves no partial file under its name and sets its time, so where a name has only
    one version, that spares hashing all that earlier tapes gave, unless ``by_hash`` asks for it.
    """
    with suppress(OSError, ValueError):
        seen = long_paths.call(os.lstat, path := names.to_bytes(f"{to}/{entry.name}"))
        if entry.kind == "folder":
            return stat.S_ISDIR(seen.st_mode)
        is_dated = (
            entry.mtime_ns is not None and entry.mtime_ns // 10**9 == seen.st_mtime_ns // 10**9
        )
        if entry.kind == "link":
            target = names.from_bytes(long_paths.call(os.readlink, path))
            return is_dated if entry.target is None else target == entry.target
        if not stat.S_ISREG(seen.st_mode) or entry.size not in (None, seen.st_size):
            return False
        is_plausible = is_dated and entry.version == 1 and not by_hash
        if is_plausible or not (algorithms := digests.usable(entry.digests)):
            return is_dated
        # One that is taken from the finding aid may be of either of two algorithms.
        wanted = entry.digests[algorithms[0]]
        with open(long_paths.call(os.open, path, os.O_RDONLY), "rb") as file:
            hashing = digests.HashingReader(
                file, [n for n in algorithms if entry.digests[n] == wanted]
            )
            drain(hashing)
        return any(digests.agree(name, found, wanted) for name, found in hashing.digests.items())
    return False
