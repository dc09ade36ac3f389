"""A container as a tree of its original names, and checked random access to its files."""

from __future__ import annotations

import logging
from collections.abc import Callable

from sirf_core import digests
from sirf_core.container import objects
from sirf_core.container.container import Container
from sirf_core.container.entry_map import Shelf
from sirf_core.container.versions import Selection, latest
from sirf_core.errors import Damaged, NotFound
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.store import CHUNK, Reader, Store
from sirf_core.streams import read_up_to

VERSIONS = ".versions"
ROOT = 1


class View:
    """Nodes are numbered from ``ROOT``. ``.versions/NAME/N`` is version N of each name that has
    more than one, or that lay in a folder which has since become a file."""

    def __init__(self, container: Container) -> None:
        self._store, self._shelf = container.store, Shelf()
        self._tickets: list[int | None] = [None, None]
        self.children: dict[int, dict[bytes, int]] = {ROOT: {}}
        selection, older = Selection(container), VERSIONS
        while older in selection.versions.names:
            older += "_"
        for versions in selection:
            if (newest := latest(versions)) is None:
                continue
            if not names.is_relative_path(newest.name):
                logging.getLogger("sirf").warning("%s is no path; sirf cat reads it", newest.name)
            elif not self._place(newest.name, newest) or len(versions) > 1:
                for entry in versions:
                    if not entry.removed and entry.kind != "folder":
                        self._place(f"{older}/{entry.name}/{entry.version}", entry)

    def _place(self, path: str, entry: Entry) -> bool:
        *folders, last = names.to_bytes(path).split(b"/")
        node = ROOT
        for part in folders:
            node = self.children[node].get(part) or self._add(node, part, None)
            if node not in self.children:
                return False
        if last in self.children[node]:
            return False
        self._add(node, last, entry)
        return True

    def _add(self, parent: int, name: bytes, entry: Entry | None) -> int:
        node = self.children[parent][name] = len(self._tickets)
        sized = entry and objects.with_size(self._store, entry)
        self._tickets.append(None if sized is None else self._shelf.put(sized))
        if entry is None or entry.kind == "folder":
            self.children[node] = {}
        return node

    def entry(self, node: int) -> Entry | None:
        """Return None for a folder that is only implied."""
        ticket = self._tickets[node]
        return None if ticket is None else self._shelf.get(ticket)


class CheckedFile:
    """Reads a file in any order, and gives out its last byte only once all of it has been checked.

    So no reader gets the whole of a damaged file, and one that reads in order pays for one pass.
    """

    def __init__(self, store: Store, entry: Entry, tell: Callable[[Finding], None]) -> None:
        """``tell`` is called with any damage that is met."""
        self._store, self._entry, self._size = store, entry, entry.size or 0
        self._tell = tell
        self._hashes = {name: digests.new_hash(name) for name in digests.usable(entry.digests)}
        self._hashed = self._at = 0
        self._reader: Reader | None = None
        self._is_good = False
        if not self._size:
            self.read(0, 0)

    def read(self, offset: int, length: int) -> bytes:
        """Raises ``Damaged``, or whatever the store does."""
        length = max(0, min(length, self._size - offset))
        try:
            data = self._read(offset, length) if length else b""
            if offset + length >= self._size and not self._is_good:
                self._check()
        except (NotFound, Damaged, Problem) as error:
            key = self._entry.key
            problem = error if isinstance(error, Problem) else objects.problem_for(error, key)
            self._tell(problem.finding(self._entry))
            raise
        return data

    def _read(self, offset: int, length: int) -> bytes:
        if self._reader is None or offset != self._at:
            self.close()
            start = self._entry.offset
            rest = None if start is None else self._size - offset
            self._reader = self._store.open(
                self._entry.key, offset=(start or 0) + offset, length=rest
            )
        self._at = -1  # until the read has succeeded
        data = read_up_to(self._reader, length)
        self._at = offset + len(data)
        if len(data) < length and offset < self._size:
            raise Damaged(f"{self._entry.name} is damaged: it ends after {self._at} bytes")
        if offset <= self._hashed < self._at:
            for state in self._hashes.values():
                state.update(data[self._hashed - offset :])
            self._hashed = self._at
        return data

    def _check(self) -> None:
        while self._hashed < self._size:
            self._read(self._hashed, min(CHUNK, self._size - self._hashed))
        if self._entry.offset is None:
            self._read(self._size, 1)  # which counts any byte too many
        found = {name: state.hexdigest() for name, state in self._hashes.items()}
        objects.matching(self._entry)(self._hashed, found)
        self._is_good = True

    def close(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.close()


def attributes(entry: Entry) -> dict[bytes, bytes]:
    """Return an entry's extended attributes."""
    items = {
        "version_id": entry.version_id,
        "logical_id": entry.logical_id,
        "parent_id": entry.parent_id,
        "version": str(entry.version),
        **entry.digests,
        **{f"identifier.{item.type}": item.value for item in entry.identifiers},
        "media_type": entry.media_type,
        "format_id": entry.format_id,
        "retain_until": entry.retain_until,
        "holds": "\n".join(entry.active_holds),
    }
    encoded = {names.to_bytes(f"user.sirf.{names.readable(k)}"): v for k, v in items.items() if v}
    return {name: names.to_bytes(value) for name, value in encoded.items() if len(name) < 256}
