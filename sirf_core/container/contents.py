"""A container's entries: those of its catalog, under the changes of later records."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core import spill
from sirf_core.catalog.lines import LineCodec
from sirf_core.catalog.sealed import FEW, SealedCatalog
from sirf_core.catalog.syntax import Syntax
from sirf_core.container.checks import Checks, Sighting
from sirf_core.container.entry_map import EntryMap
from sirf_core.model.entry import Entry, terms
from sirf_core.model.merging import merge
from sirf_core.spill import Keys

if TYPE_CHECKING:
    from sirf_core.container.index import Index


class Contents:
    def __init__(self, catalog: SealedCatalog | None = None, index: Index | None = None) -> None:
        """``index`` stands in for a catalog that was not read."""
        self.catalog, self.index = catalog, index
        self._changed = EntryMap()  # may also be in the catalog
        self._added = EntryMap()  # known not to be
        self.checks = Checks()
        self.sightings: dict[str, Sighting] = {}
        """What is known of objects beyond the container's own word. Entries show it."""

    def put(self, entry: Entry, *, new: bool = False) -> None:
        """Merge an entry in. ``new`` promises that the catalog does not hold it."""
        for layer in (self._changed, self._added):
            # Asked in this way, an entry that is new costs the fewest calls.
            if layer.ids.present and (number := layer.ids.number(entry.version_id)) is not None:
                layer.put(merge(layer.at(number), entry))
                return
        is_new = (new or self.catalog is None) and self.index is None
        (self._added if is_new else self._changed).put(entry)

    @property
    def changed(self) -> int:
        """How many entries records have changed or added."""
        return len(self._changed) + len(self._added)

    def changes(self) -> Iterator[Entry]:
        """Yield those entries, each as far as the records tell."""
        return chain(self._changed, self._added)

    def differences(self, checks_known: int = 0) -> Iterator[Entry]:
        """Yield at least what differs from the catalog, unless only by the first few checks."""
        if self.checks.taken > checks_known or len(self._changed) > spill.IN_MEMORY:
            return self.find(None)
        return self.find((), [*self.sightings, *self._changed.ids])

    def hurt(self) -> Iterator[Entry]:
        """Yield the entries whose bytes are known to be damaged, missing or lost."""
        found = self.find((), ["damaged", "missing", "lost", *self.checks.failed, *self.sightings])
        return (entry for entry in found if entry.condition and entry.has_bytes)

    def named(self, version_ids: Collection[str]) -> Iterator[Entry]:
        """Yield the entries that have these version identifiers."""
        found = self.find((), list(version_ids)) if version_ids else ()
        return (entry for entry in found if entry.version_id in version_ids)

    def version_ids(self) -> Collection[str]:
        if self.catalog is None and self.index is None:
            return self._added.ids
        return Keys(entry.version_id for entry in self)

    def __iter__(self) -> Iterator[Entry]:
        return self.find(None)

    def find(self, starting: Sequence[str] | None, whole: Sequence[str] = ()) -> Iterator[Entry]:
        """Yield at least every entry that has a digest, or one of its ``terms``, that starts with
        any of ``starting`` or is among ``whole``. None stands for all."""
        found = self._merged(starting, whole)
        if self.checks:
            found = map(self.checks.applied_to, found)
        return map(self._as_sighted, found) if self.sightings else found

    def _merged(self, starting: Sequence[str] | None, whole: Sequence[str]) -> Iterator[Entry]:
        changed: Collection[str] = self._changed.ids
        if starting is not None and len(starting) <= FEW:
            changed = self._changed_with(tuple(starting), set(whole))
        if len(changed) > spill.IN_MEMORY:  # too many to ask for one by one
            starting = None
        if starting is not None:  # a changed entry must meet its older state
            whole = list({*whole, *changed})
        older: Iterable[Entry] = ()
        if self.index is not None:
            older = self.index.entries(starting, whole)
        elif self.catalog is not None:
            older = self.catalog.entries(None if starting is None else [*starting, *whole])
        merged = Keys()
        yield from (self._with_change(e, merged) for e in older) if self._changed else older
        yield from (self._changed[key] for key in changed if key not in merged)
        yield from self._added

    def _changed_with(self, starting: tuple[str, ...], whole: set[str]) -> list[str]:
        return [
            entry.version_id
            for entry in self._changed
            if any(
                term in whole or term.startswith(starting)
                for term in (*terms(entry), *entry.digests.values())
            )
        ]

    def _with_change(self, entry: Entry, merged: Keys) -> Entry:
        if change := self._changed.get(entry.version_id):
            merged.add(entry.version_id)
            return merge(entry, change)
        return entry

    def _beyond_catalog(self, merged: Keys) -> Iterator[Entry]:
        yield from (self._changed[key] for key in self._changed.ids if key not in merged)
        yield from self._added

    def _as_sighted(self, entry: Entry) -> Entry:
        sighting = self.sightings.get(entry.version_id)
        if sighting is None or not sighting.applies_to(entry):
            return entry
        return replace(entry, condition=sighting.condition)

    def blocks(self, syntax: Syntax) -> Iterator[bytes]:
        """Yield the lines of an up-to-date catalog. Those that stay the same are not decoded."""
        assert self.index is None
        merged = Keys()
        line_end = syntax.SEPARATOR + b"\n"
        rest: Iterator[Entry] = iter(self)
        if self.catalog is not None and self.catalog.syntax is syntax:
            yield from self._rewritten(self.catalog, merged)
            rest = map(self.checks.applied_to, self._beyond_catalog(merged))
        lines = map(LineCodec(syntax).encode, rest)
        while some := list(islice(lines, 500)):
            yield line_end.join(some) + line_end

    def _rewritten(self, catalog: SealedCatalog, merged: Keys) -> Iterator[bytes]:
        every_block = bool(self.checks) or len(self._changed) > FEW
        needles = [] if every_block else [catalog.syntax.escape(key) for key in self._changed.ids]
        for block in catalog.blocks():
            if every_block or any(needle in block for needle in needles):
                lines = (self._line(catalog, line, merged) for line in catalog.lines(block))
                block = catalog.line_end.join(lines) + catalog.line_end
            yield block

    def _line(self, catalog: SealedCatalog, line: bytes, merged: Keys) -> bytes:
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
        for source in (self.catalog, self.index):
            if source is not None:
                source.close()
