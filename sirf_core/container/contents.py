"""A container's entries: those of its catalog, under the changes of later records."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import islice

from msgspec.structs import replace

from sirf_core.catalog.lines import LineCodec
from sirf_core.catalog.sealed import FEW, SealedCatalog
from sirf_core.catalog.syntax import Syntax
from sirf_core.container.checks import Checks, Sighting
from sirf_core.container.entry_map import EntryMap
from sirf_core.model.entry import Entry
from sirf_core.model.merging import merge


class Contents:
    def __init__(self, catalog: SealedCatalog | None = None) -> None:
        self.catalog = catalog
        self._changed = EntryMap()  # may also be in the catalog
        self._added = EntryMap()  # known not to be
        self.checks = Checks()
        self.sightings: dict[str, Sighting] = {}
        """What is known of objects beyond the container's own word. Entries show it."""

    def put(self, entry: Entry, *, new: bool = False) -> None:
        """Merge an entry in. ``new`` promises that the catalog does not hold it."""
        for layer in (self._changed, self._added):
            if entry.version_id in layer.ids:
                layer.put(merge(layer[entry.version_id], entry))
                return
        (self._added if new or self.catalog is None else self._changed).put(entry)

    def differences(self) -> Iterator[Entry]:
        """Yield at least every entry that is not as the catalog has it."""
        return self.find(None if self.checks else list(self.sightings))

    def hurt(self) -> Iterator[Entry]:
        """Yield the entries whose bytes are known to be damaged, missing or lost."""
        found = self.find(["damaged", "missing", "lost", *self.checks.failed, *self.sightings])
        return (entry for entry in found if entry.condition and entry.has_bytes)

    def named(self, version_ids: Collection[str]) -> Iterator[Entry]:
        """Yield the entries that have these version identifiers."""
        found = self.find(list(version_ids)) if version_ids else ()
        return (entry for entry in found if entry.version_id in version_ids)

    def version_ids(self) -> Collection[str]:
        if self.catalog is None:
            return self._added.ids
        return {entry.version_id for entry in self}

    def __iter__(self) -> Iterator[Entry]:
        return self.find(None)

    def find(self, starting: Sequence[str] | None) -> Iterator[Entry]:
        """Yield at least every entry with a name, identifier or digest that starts so."""
        found = self._merged(starting)
        if self.checks:
            found = map(self.checks.applied_to, found)
        return map(self._as_sighted, found) if self.sightings else found

    def _merged(self, starting: Sequence[str] | None) -> Iterator[Entry]:
        merged: set[str] = set()
        if self.catalog is not None and not self._changed:
            yield from self.catalog.entries(starting)
        elif self.catalog is not None:
            # A changed entry must meet its older state, whether or not that was asked for.
            wanted = None if starting is None else [*starting, *islice(self._changed.ids, FEW + 1)]
            for entry in self.catalog.entries(wanted):
                yield self._with_change(entry, merged)
        yield from self._beyond_catalog(merged)

    def _with_change(self, entry: Entry, merged: set[str]) -> Entry:
        if change := self._changed.get(entry.version_id):
            merged.add(entry.version_id)
            return merge(entry, change)
        return entry

    def _beyond_catalog(self, merged: set[str]) -> Iterator[Entry]:
        yield from (self._changed[key] for key in self._changed.ids if key not in merged)
        yield from self._added

    def _as_sighted(self, entry: Entry) -> Entry:
        sighting = self.sightings.get(entry.version_id)
        if sighting is None or not sighting.applies_to(entry):
            return entry
        return replace(entry, condition=sighting.condition)

    def blocks(self, syntax: Syntax) -> Iterator[bytes]:
        """Yield the lines of an up-to-date catalog. Those that stay the same are not decoded."""
        merged: set[str] = set()
        line_end = syntax.SEPARATOR + b"\n"
        rest: Iterator[Entry] = iter(self)
        if self.catalog is not None and self.catalog.syntax is syntax:
            yield from self._rewritten(self.catalog, merged)
            rest = map(self.checks.applied_to, self._beyond_catalog(merged))
        lines = map(LineCodec(syntax).encode, rest)
        while some := list(islice(lines, 500)):
            yield line_end.join(some) + line_end

    def _rewritten(self, catalog: SealedCatalog, merged: set[str]) -> Iterator[bytes]:
        every_block = bool(self.checks) or len(self._changed) > FEW
        needles = [] if every_block else [catalog.syntax.escape(key) for key in self._changed.ids]
        for block in catalog.blocks():
            if every_block or any(needle in block for needle in needles):
                lines = (self._line(catalog, line, merged) for line in catalog.lines(block))
                block = catalog.line_end.join(lines) + catalog.line_end
            yield block

    def _line(self, catalog: SealedCatalog, line: bytes, merged: set[str]) -> bytes:
        version_id = catalog.version_id(line)
        if version_id not in self._changed.ids:
            check = self.checks.last(version_id)
            if check is None:
                return line
            if not check.condition and (
                stamped := catalog.checked_at(line, check.commit, check.time)
            ):
                return stamped
        entry = catalog.codec.decode(line)
        current = self.checks.applied_to(self._with_change(entry, merged))
        return line if current is entry else catalog.codec.encode(current)

    def close(self) -> None:
        if self.catalog is not None:
            self.catalog.close()
