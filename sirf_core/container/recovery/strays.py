"""What the stored objects that no entry accounts for can give back. Nothing here writes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain

from msgspec.structs import replace

from sirf_core.container import layout, objects, pack_listing
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import matches
from sirf_core.container.recovery import salvage
from sirf_core.errors import Damaged, NotFound, Offline, Refused
from sirf_core.model.entry import Entry
from sirf_core.model.identifiers import GENERATED
from sirf_core.model.merging import learn, merge
from sirf_core.results import Finding, Result

_FEW_MOVES = 8


class Strays:
    def __init__(
        self,
        container: Container,
        known: EntryMap,
        witnesses: EntryMap,
        result: Result,
        steps: list[str],
        *,
        is_catalog_whole: bool = False,
    ) -> None:
        """``witnesses`` are another container's entries, which may name what is stored here."""
        self._container, self._store = container, container.store
        self._known, self._witnesses = known, witnesses
        self._is_catalog_whole = is_catalog_whole
        self._findings, self._steps = result.findings, steps
        self._present = set(layout.stored_keys(self._store)) - {container.magic.catalog_key}
        # A member may be known from a later record, though the one that brought its pack is lost.
        self._keys = self._present.difference(entry.key for entry in known if entry.offset is None)
        for entry in known:  # what was mended into another object is a leftover
            self._keys.difference_update(layout.former_keys(entry.version_id, entry.moves))
        self._used: set[str] = set()
        self.collection: Description | None = None
        """A container that this one was copied from."""

    def count(self) -> int:
        return sum(1 for key in self._keys if GENERATED.fullmatch(key))

    def with_tombstones(self) -> Iterator[Entry]:
        """Yield the removed entries of which something may still be stored."""
        removed = EntryMap(
            entry
            for entry in self._known
            if entry.removed
            if not self._present.isdisjoint((entry.key, layout.key_for(entry.version_id)))
        )
        # Bytes that stay for a file's other name say nothing against the removal of this one.
        places = {entry.place for entry in removed}
        in_use = {e.place for e in self._known if e.has_bytes and e.place in places}
        return (entry for entry in removed if entry.place not in in_use)

    def relocations(self) -> Iterator[Entry]:
        """Yield entries whose bytes are not where they should be, and are good somewhere else."""
        astray = EntryMap(
            entry
            for entry in self._known
            if entry.has_bytes and entry.role in salvage.TRAVELS
            if entry.condition or entry.key not in self._present
        )
        for entry, place in matches(self._store, astray, self._spare_places()):
            if entry.version_id not in astray.ids:
                continue
            astray.ids.remove(entry.version_id)
            self._steps.append(f"find {entry.name} in {place.key}")
            yield place.holding(
                objects.unplaced(entry, self._container.next_commit, entry.moves + 1)
            )
            if place.offset is not None and place.key in self._keys and place.key not in self._used:
                yield self._in(place.key)[0]
            self._used.add(place.key)

    def _spare_places(self) -> Iterator[objects.Place]:
        in_use = {entry.key for entry in self._known if entry.has_bytes and entry.role != "pack"}
        # A pack that no entry stands for may hold more than the members that are known.
        for key in sorted((self._present - in_use) | self._keys):
            if not key.startswith("pack-"):
                yield objects.Place(key, key)
                continue
            with suppress(NotFound, Refused, Offline):
                yield from pack_listing.read_listing(self._store, key).places.values()

    def entries(self, *, certain: bool) -> Iterator[Entry]:
        """Yield entries for the strays.

        Unless a commit is ``certain`` to be lost, only objects that this program named are taken,
        and none that merely repeats an entry, as the leftovers of an interrupted run do.
        """
        keys = self._keys if certain else set(filter(GENERATED.fullmatch, self._keys))
        if not keys and not certain:
            return
        entered = set(self._known.ids)
        told = dict(self._told_of(keys))
        # An object that was mended under another key comes before what it left behind.
        for key in sorted(keys, key=lambda k: (k.startswith("pack-"), -told.get(k, ("", 0))[1], k)):
            try:
                found = [self._as_told(key, *told[key])] if key in told else self._in(key)
            except (NotFound, Damaged, Refused, Offline) as error:
                status = "unchecked" if isinstance(error, Offline) else "failed"
                self._findings.append(Finding(key, None, status, f"it cannot be read: {error}"))
                if isinstance(error, NotFound) or not GENERATED.fullmatch(key):
                    continue
                found = [_unread(key, error)]  # or else it would pass for a leftover
            new = [e for e in found if e.version_id not in entered and (certain or self._is_new(e))]
            is_spent = all(e.role == "pack" and not pack_listing.is_unread(e) for e in new)
            if found[1:] and is_spent:
                continue  # a pack whose members are all accounted for
            for entry in new:
                is_the_object = entry.role == "pack" or self._is_nameless(entry)
                if key not in self._used or entry.offset is not None or not is_the_object:
                    entered.add(entry.version_id)
                    self._report(entry)
                    yield entry
        for member in self._members_of_known_packs() if certain else ():
            if member.version_id not in entered or member.role == "pack":
                entered.add(member.version_id)
                self._report(member)
                yield member
        for theirs in self._history if certain else ():
            if theirs.kind != "file" and not theirs.removed and theirs.version_id not in entered:
                yield self._as_here(theirs)

    def _told_of(self, keys: set[str]) -> Iterator[tuple[str, tuple[str, int]]]:
        """Yield those keys that the history of other copies explains, with version and moves."""
        moves = range(1, _FEW_MOVES) if any(key.startswith("object-") for key in keys) else ()
        for version_id in self._history.ids:
            places = [layout.key_for(version_id), *(layout.spare_key(version_id, n) for n in moves)]
            yield from ((key, (version_id, n)) for n, key in enumerate(places) if key in keys)

    def _as_told(self, key: str, version_id: str, moves: int) -> Entry:
        entry = self._as_here(self._history[version_id])
        return replace(entry, stored_as=key, moves=moves) if moves else entry

    def _members_of_known_packs(self) -> Iterator[Entry]:
        """A pack's entry may have outlived those of some members, unless its record has too."""
        recorded = {entry.key for entry in self._container.contents if entry.role == "pack"}
        for pack in self._known:
            # One that is marked as unread is left to ``repair``.
            if pack.role == "pack" and pack.has_bytes and not pack_listing.is_unread(pack):
                listing = pack_listing.Listing()
                with suppress(NotFound, Refused, Offline):
                    listing = pack_listing.read_listing(self._store, pack.key)
                yield from self._members(listing, pack.key)
                if not (listing.has_index or pack.key in recorded or self._is_catalog_whole):
                    yield pack_listing.marked(pack, unread=True)

    def _members(self, listing: pack_listing.Listing, key: str) -> Iterator[Entry]:
        for member in (member for member in listing.entries if member.key == key):
            theirs = self._history.get(member.version_id)
            yield learn(member, theirs) if theirs else member
        if listing.fault:  # what the index no longer names is there all the same
            named = {layout.key_for(e.version_id) for e in chain(listing.entries, self._known)}
            for place in listing.places.values():
                if place.name not in named and GENERATED.fullmatch(place.name):
                    yield self._unlisted(place)

    def _unlisted(self, place: objects.Place) -> Entry:
        if theirs := self._history.get(place.name):
            return place.holding(self._as_here(theirs))
        return self._with_digest(salvage.entry_from_member(place))

    def _with_digest(self, entry: Entry) -> Entry:
        """A digest that is taken of damaged bytes would pass them as good for ever."""
        seen = self._container.contents.sightings.get(entry.version_id)
        if seen and seen.condition == "damaged" and self._is_nameless(entry):
            return replace(entry, digests={}, condition="damaged")
        return salvage.with_digest(self._store, entry)

    @cached_property
    def _history(self) -> EntryMap:
        history, self.collection = salvage.copied_history(self._container, self._present)
        for entry in self._witnesses:
            if entry.role in salvage.TRAVELS:
                earlier = history.get(entry.version_id)
                history.put(merge(earlier, entry) if earlier else entry)
        return history

    @staticmethod
    def _as_here(theirs: Entry) -> Entry:
        """Another copy's removal, checks and placing say nothing of the bytes that are here."""
        return replace(objects.unplaced(replace(theirs, removed=None), 0), checked=None)

    def _in(self, key: str) -> list[Entry]:
        """Return an object's own entry, and those of its members."""
        entry = salvage.entry_from_object(self._store, key)
        if entry.role != "pack":
            return [self._with_digest(entry)]
        listing = pack_listing.read_listing(self._store, key)
        if listing.has_index:
            entry = salvage.with_digest(self._store, entry)
        else:
            entry = replace(pack_listing.marked(entry, unread=True), condition="damaged")
        return [entry, *self._members(listing, key)]

    @cached_property
    def _contents(self) -> set[tuple[str | None, str]]:
        live = (entry for entry in self._known if entry.has_bytes)
        return {(n, value) for e in live for value in e.digests.values() for n in (e.name, None)}

    def _is_new(self, entry: Entry) -> bool:
        name = None if self._is_nameless(entry) else entry.name
        return not any((name, value) in self._contents for value in entry.digests.values())

    @staticmethod
    def _is_nameless(entry: Entry) -> bool:
        return entry.name in (f"{salvage.NAMELESS}/{key}" for key in (entry.key, entry.version_id))

    def _report(self, entry: Entry) -> None:
        theirs = self._history.get(entry.version_id)
        if self._is_nameless(entry):
            detail = "its name is lost, and its digest is of the bytes as they are now"
            if not entry.digests:
                state = "is damaged" if entry.condition else "cannot be read now"
                detail = f"its name and digest are lost, and it {state}"
            self._findings.append(Finding(entry.name, entry.version_id, "failed", detail))
        elif pack_listing.is_unread(entry):
            detail = f"{pack_listing.MAY_HOLD_MORE}; {pack_listing.WAY_OUT}"
            self._findings.append(Finding(entry.name, None, "failed", detail))
        elif entry.damage:
            detail = "sirf verify says more, and sirf repair mends what it can"
            self._findings.append(Finding(entry.name, entry.version_id, entry.damage, detail))
        elif theirs and theirs.removed:
            self._steps.append(
                f"keep {entry.name}: another copy removed it, and its bytes are here"
            )


def _unread(key: str, error: Exception) -> Entry:
    entry = salvage.entry_from_key(key)
    if entry.role == "pack":
        entry = pack_listing.marked(entry, unread=True)
    return replace(entry, condition="damaged") if isinstance(error, Damaged) else entry
