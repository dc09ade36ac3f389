"""Deciding what recovery will do. Nothing here writes.

Commit records count most, then what is left of the catalog, then the objects themselves. Any
witness can add protection and none can take it away, and bytes that are present overrule a
tombstone that this container's own records do not bear out.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import chain

from msgspec import Struct, field
from msgspec.structs import replace

from sirf_core.catalog.binding import from_tree
from sirf_core.container import audit, erasure, layout, pack_listing
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.records import Header, is_unapplied, lost_record, remains
from sirf_core.container.recovery import salvage
from sirf_core.container.recovery.diagnosis import CatalogState, Diagnosis
from sirf_core.container.recovery.strays import Strays
from sirf_core.container.versions import Selection
from sirf_core.errors import CatalogError, Refused
from sirf_core.model import times
from sirf_core.model.entry import Entry, facts, tombstone
from sirf_core.model.merging import merge, with_protection
from sirf_core.model.sirf import Catalog
from sirf_core.model.states import State
from sirf_core.results import Finding, Result
from sirf_core.spill import Keys
from sirf_core.units import count, some_of


class RecoverResult(Result, kw_only=True):
    """``findings`` are what could not be restored."""

    catalog_rebuilt: bool = False
    magic_rebuilt: bool = False
    from_records: int = 0
    from_catalog: int = 0
    """Entries that only what was left of the old catalog knew."""
    from_objects: int = 0
    written_off: int = 0
    steps: list[str] = []
    """What was decided about single objects."""
    dry_run: bool = False

    @property
    def exit_code(self) -> int:
        has_work = self.catalog_rebuilt or self.magic_rebuilt
        return 1 if self.dry_run and has_work else super().exit_code


class Plan(Struct):
    result: RecoverResult = field(default_factory=RecoverResult)
    entries: EntryMap = field(default_factory=EntryMap)
    """What goes on record beyond the records that are left."""
    unrecorded: EntryMap = field(default_factory=EntryMap)
    """Checks and unknown members, which only the catalog need have."""
    written_off: EntryMap = field(default_factory=EntryMap)
    damage: dict[str, Finding] = {}
    """The objects that were found damaged or missing on the way."""
    state: State = State.ACTIVE
    description: Description | None = None
    """One to take over, where the records' may be lacking."""
    collection: Description | None = None
    seeming_share: float | None = None
    """The share of parity that the stored parity shows."""
    keeps_old_catalog: bool = False
    needs_old_catalog: bool = False
    """The records lack something that it may still show."""
    leaves_foreign: bool = False


class Planner:
    def __init__(self, diagnosis: Diagnosis, *, adopt: bool, write_off: bool) -> None:
        self._seen, self._adopt, self._write_off = diagnosis, adopt, write_off
        self._container, self._store = diagnosis.container, diagnosis.container.store
        self._plan = Plan()
        self._result = self._plan.result
        self._lost = diagnosis.lost_records(write_off=write_off)
        self._has_gaps = bool(self._lost) or not self._container.description.last_commits
        self._is_altered = diagnosis.catalog not in (CatalogState.SEALED, CatalogState.FOREIGN)
        self._overruled: list[str] = []

    def plan(self, given_up: Sequence[str]) -> Plan:
        """``given_up`` names the files whose loss is accepted too."""
        seen, plan, result = self._seen, self._plan, self._result
        result.from_records = sum(entry.role == "content" for entry in seen.recorded)
        if seen.is_own:
            self._take_from_catalog()
        is_catalog_bad = self._is_altered
        self._note_lost_records()
        before = len(plan.entries)
        moved = self._take_from_objects()
        is_enlarged = len(plan.entries) > before or moved
        self._keep_protection()
        self._choose_description()
        recorded = (entry for entry in seen.recorded if entry.role == "pack")
        readable = [pack.key for pack in recorded if pack_listing.can_be_read(self._store, pack)]
        result.notes += (f"the index of {key} can be read now; run sirf repair" for key in readable)
        if self._write_off:
            self._write_off_objects(given_up, readable)
        has_records = bool(self._container.highest_sequence)
        foreign = seen.catalog is CatalogState.FOREIGN
        is_intact = not has_records if foreign else not self._is_altered
        result.catalog_rebuilt = not is_intact or is_enlarged or bool(plan.written_off)
        result.magic_rebuilt = seen.magic_fault is not None
        plan.leaves_foreign = foreign and not result.catalog_rebuilt
        plan.keeps_old_catalog = seen.file is not None and is_catalog_bad and not is_intact
        plan.needs_old_catalog = self._has_gaps
        if not result.catalog_rebuilt and not result.magic_rebuilt:
            result.steps.clear()
        return plan

    def _current(self, version_id: str) -> Entry | None:
        recorded, found = self._seen.recorded.get(version_id), self._plan.entries.get(version_id)
        return merge(recorded, found) if recorded and found else recorded or found

    def _everything(self) -> Iterator[Entry]:
        known = Keys(chain(self._seen.recorded.ids, self._plan.entries.ids))
        return filter(None, map(self._current, known))

    def _enter(self, entry: Entry) -> None:
        # A check from beyond this container's commits would overrule all that are yet to come.
        if entry.checked_in > self._container.next_commit:
            entry = replace(entry, checked_in=0)
        earlier = self._plan.entries.get(entry.version_id)
        self._plan.entries.put(merge(earlier, entry) if earlier else entry)

    def _take_from_catalog(self) -> None:
        seen, result = self._seen, self._result
        is_trusted = self._adopt or seen.catalog is not CatalogState.DAMAGED
        differing = []
        for listed in seen.listed:
            recorded = seen.recorded.get(listed.version_id)
            if recorded is not None and facts(recorded) == facts(listed):
                is_possible = listed.checked_in < self._container.next_commit
                if is_possible and (is_trusted or listed.condition):
                    original = listed.original if is_trusted else None
                    self._plan.unrecorded.put(replace(listed, original=original))
            elif recorded is not None and not self._has_gaps:
                if not seen.is_behind:
                    fields = ", ".join(audit.differing(listed, with_protection(recorded, listed)))
                    if fields:
                        differing.append(f"{recorded.name} ({fields})")
                    self._is_altered = True
            elif self._has_gaps or (listed.has_bytes and layout.exists(self._store, listed.key)):
                self._enter(self._standing(listed, recorded))
                result.from_catalog += recorded is None and listed.role == "content"
                self._is_altered |= not self._has_gaps
            else:
                self._is_altered = True
                result.notes.append(f"dropped {listed.name}, which no record or object bears out")
        if differing:
            result.notes.append(
                f"the records overrule what the old catalog says of {some_of(differing, 20)}"
            )
        if seen.is_behind:
            return
        self._is_altered |= bool(seen.recorded.ids - seen.listed.ids)
        if seen.old and self._container.description.identifier and not self._has_gaps:
            claimed = seen.old.state, seen.old.identifier
            self._is_altered |= claimed != audit.claims(self._container)

    def _standing(self, listed: Entry, recorded: Entry | None) -> Entry:
        """Return a catalog's entry, without a tombstone that its bytes contradict."""
        if not listed.removed or listed.role not in ("content", "manifest"):
            return listed
        stays_in_pack = listed.offset is not None and not self._store.capabilities.erases
        if listed.kind != "file" or stays_in_pack or (recorded and recorded.removed):
            return listed
        for place in filter(None, (listed, recorded)):
            live = replace(listed, removed=None, stored_as=place.stored_as, offset=place.offset)
            if examine(self._container, live) is None:
                self._result.steps.append(
                    f"keep {listed.name}: its bytes are here, and no record of this container "
                    "removes it"
                )
                self._overruled.append(listed.name)
                return live
        return listed

    def _note_lost_records(self) -> None:
        container, entries = self._container, self._plan.entries
        for key in self._lost:
            if key not in entries.ids:
                entries.put(lost_record(key))
                self._is_altered = True
        for finding in container.record_faults(self._lost):
            self._plan.damage[finding.version_id or ""] = finding
            unknown = is_unapplied(entries.get(finding.version_id or ""))
            effect = (
                "what it recorded, holds included, is unknown" if unknown else "its events are lost"
            )
            advice = "sirf repair takes it from a copy, or --write-off accepts that"
            detail = f"{finding.detail}; {effect}; {advice}"
            self._result.findings.append(replace(finding, detail=detail))

    def _take_from_objects(self) -> bool:
        """Enter what the store has beyond the entries. Say whether any entry's bytes were found."""
        seen, result = self._seen, self._result
        witnesses = EntryMap() if seen.is_own else seen.listed
        strays = Strays(
            self._container,
            EntryMap(self._everything()),
            witnesses,
            result,
            result.steps,
            is_catalog_whole=seen.catalog is CatalogState.SEALED,
        )
        moved = list(strays.relocations())
        # Only a catalog of this container says which commit was the last.
        may_lack_a_commit = seen.old is None or not seen.is_own
        # But it may have lagged, behind records that went the same way as some that it names.
        may_have_lagged = any(key in seen.listed.ids for key in self._lost)
        found: Iterator[Entry] = iter(())
        if self._adopt or (self._has_gaps and self._is_altered):
            found = strays.entries(certain=True)
        elif may_lack_a_commit or may_have_lagged:
            found = strays.entries(certain=False)
        elif left := strays.count():
            result.notes.append(
                f"{count(left, 'stored object')} in no commit. If a commit was lost, --adopt "
                "enters them; if a run was interrupted, sirf gc removes them"
            )
        if may_lack_a_commit or (self._has_gaps and self._is_altered):
            # A commit that is lost may have undone a removal.
            kept = list(erasure.contradicted(self._container, strays.with_tombstones()))
            result.steps += (f"keep {e.name}: it was removed, but its bytes are here" for e in kept)
            if kept:
                result.notes.append(
                    "a lost commit may have undone their removal, so these are live again in this "
                    f"copy; remove them again if they should go: {some_of([e.name for e in kept])}"
                )
            moved += kept
        for entry in moved:
            self._enter(entry)
        for entry in found:
            self._enter(self._as_found(entry))
            result.from_objects += entry.role == "content"
        self._plan.collection = strays.collection
        if not self._container.description.last_commits and not seen.is_whole:
            detail = "no record is left, so history, retention, holds and empty folders may be lost"
            result.findings.append(Finding(layout.LOG, None, "missing", detail))
        return bool(moved)

    def _as_found(self, entry: Entry) -> Entry:
        """Keep known damage of a stray, and keep it from being passed by a check that never met it.

        A good check is recorded for a range of identifiers. It can have met an object that no
        record names only if an earlier record is lost.
        """
        container = self._container
        if entry.digests and (seen := container.contents.sightings.get(entry.version_id)):
            if finding := examine(container, entry):
                entry = replace(entry, condition=finding.condition or seen.condition)
            else:
                del container.contents.sightings[entry.version_id]
        if entry.damage:
            return salvage.found_bad(container, entry, entry.damage)
        if entry.checked_in > container.next_commit:
            entry = replace(entry, checked_in=0)
        check = container.contents.checks.last(entry.version_id, entry.checked_in)
        if not check or check.condition or entry.version_id in self._seen.listed.ids:
            return entry
        may_have_met = any(layout.sequence_of(key) <= check.commit for key in self._lost)
        return entry if may_have_met else replace(entry, checked_in=check.commit + 1)

    def _keep_protection(self) -> None:
        """Take retention, holds and finalizing from the catalog and from damaged records."""
        seen, state = self._seen, self._container.description.state
        for entry in seen.listed:
            self._protect(entry, "the old catalog")
        for key in self._lost:
            for item in remains(self._store, key):
                if not isinstance(item, Header):
                    self._protect(item, "a damaged record")
                elif _closes(item):
                    state = state.firmest(State.FINALIZED)
        if seen.old and seen.is_own and state.firmest(seen.old.state) is not state:
            # On a catalog's word alone, bytes that are still here are not made unreadable.
            is_sure = self._has_gaps and not self._overruled
            state = seen.old.state if is_sure else state.firmest(State.FINALIZED)
        if state is not self._container.description.state:
            self._result.steps.append(f"keep the container {state.name.lower()}")
        self._plan.state = State.ACTIVE.firmest(state)

    def _protect(self, witness: Entry, source: str) -> None:
        if not (witness.retain_until or witness.holds):
            return
        entry = self._current(witness.version_id)
        if entry and not entry.removed and (safer := with_protection(entry, witness)) != entry:
            self._enter(safer)
            why = safer.protection() or f"it was retained until {safer.retain_until}"
            self._result.steps.append(f"keep what {source} says of {entry.name}: {why}")

    def _choose_description(self) -> None:
        seen, recorded = self._seen, self._container.description
        if seen.old and seen.old.identifier and seen.is_own:
            is_trusted = seen.catalog is not CatalogState.DAMAGED and not seen.is_behind
            if not recorded.identifier or (self._lost and is_trusted):
                self._plan.description = seen.old

    def _write_off_objects(self, given_up: Sequence[str], readable: Collection[str]) -> None:
        plan, result = self._plan, self._result
        chosen, packs, hurt_packs = self._chosen(given_up), EntryMap(), set()
        for entry in self._everything():
            if not entry.has_bytes or entry.is_lost:
                continue
            if entry.role == "pack":
                if entry.key not in readable:
                    packs.put(entry)
            elif entry.role != "content" or entry.version_id in chosen:
                self._write_off_if_bad(entry)
        bad, waiting = {pack.key for pack in packs if self._condition(pack)}, []
        # A pack's damage stands while that of any member does.
        for entry in self._everything() if bad else ():
            is_settled = entry.is_lost or entry.version_id in plan.written_off.ids
            is_member = entry.key in bad and entry.has_bytes and entry.offset is not None
            if is_member and not is_settled and self._condition(entry):
                hurt_packs.add(entry.key)
                waiting.append(entry.name)
        if waiting:
            result.notes.append(
                "a damaged pack is written off only with its damaged files, so name these too: "
                f"{some_of(sorted(waiting), 20)}"
            )
        for key in sorted(bad - hurt_packs):
            self._write_off_if_bad(packs[key])
        if chosen and chosen.isdisjoint(plan.written_off.ids):
            raise Refused(
                f"nothing of {some_of(given_up)} is damaged or missing, as far as it can be read "
                "now, so nothing is written off; see sirf verify, sirf repair and sirf rm"
            )
        result.findings = [f for f in result.findings if f.version_id not in plan.written_off.ids]
        result.written_off = len(plan.written_off)

    def _chosen(self, given_up: Sequence[str]) -> set[str]:
        if not given_up:
            return set()
        whole = Container(self._store, self._container.medium, self._container.magic)
        for entry in self._everything():
            whole.contents.put(entry)
        selection = Selection(whole, given_up, patterns=False)
        selection.require_all()
        return {entry.version_id for versions in selection for entry in versions}

    def _condition(self, entry: Entry) -> str | None:
        damage = self._plan.damage
        if entry.version_id not in damage:
            unreadable = self._container.unreadable.get(entry.key)
            finding = unreadable or examine(self._container, entry)
            if not finding and entry.damage and not entry.digests:  # so nothing can clear it
                finding = Finding(entry.name, entry.version_id, entry.damage, "it was found so")
            is_unread = not finding and pack_listing.is_unread(entry)
            if is_unread and not pack_listing.can_be_read(self._store, entry):
                finding = Finding(entry.name, entry.version_id, "damaged", "its index is damaged")
            if not (finding and finding.condition):
                return None
            damage[entry.version_id] = finding
        return damage[entry.version_id].condition

    def _write_off_if_bad(self, entry: Entry) -> None:
        """A file stays live, so that it keeps its protection and any other copy can mend it."""
        if not (condition := self._condition(entry)):
            return
        self._result.steps.append(f"write off {entry.name}, which is {condition}")
        if pack_listing.is_unread(entry) and self._store.capabilities.erases:
            self._result.notes.append(
                f"what is left of {entry.key} stays until the next removal of any file erases it"
            )
        if entry.role in ("content", "manifest", "pack", "evidence", "parity"):
            commit = self._container.next_commit
            entry = replace(entry, condition="lost", checked=times.now(), checked_in=commit)
        else:
            entry = replace(entry, removed=tombstone("lost, and written off"))
        self._plan.written_off.put(entry)


def _closes(header: Header) -> bool:
    try:
        described = Description(from_tree(Catalog, header.description or {}))
    except (CatalogError, Refused):
        return False
    return State.ACTIVE.firmest(described.state) is not State.ACTIVE
