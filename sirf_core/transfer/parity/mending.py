"""Mending a container's objects from its own parity.

What ``par2`` gives is held against the entry's digests before anything is replaced. An object is
mended whole, even a pack, so its group stays as it was.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from sirf_core.container import erasure
from sirf_core.container.cold import Restorer
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.parity.groups import Group, Holders, spare_key
from sirf_core.container.parity.guard import live_groups
from sirf_core.container.parity.reach import StoredGroups
from sirf_core.container.records import Change, successes
from sirf_core.container.room import Room
from sirf_core.container.sinks import metadata_for
from sirf_core.container.unlocking import beneath
from sirf_core.container.writer import Writer
from sirf_core.errors import Full
from sirf_core.model import times
from sirf_core.model.counts import with_own_objects
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.results import Finding, Problem
from sirf_core.transfer.mending import Mending
from sirf_core.transfer.parity.proof import Prover
from sirf_core.transfer.parity.rebuilding import Rebuilder, Rebuilt, Target
from sirf_core.transfer.parity.replacing import Replacer
from sirf_core.units import count

SOURCE = "its parity"


class ParityMending:
    def __init__(
        self, container: Container, writer: Writer | None, restorer: Restorer | None = None
    ) -> None:
        """Without a ``writer`` all is rebuilt and proven, and nothing is stored."""
        self._container, self._writer, self._restorer = container, writer, restorer
        self._raw = beneath(container.store)
        self.tried: set[str] = set()
        self.mended = EntryMap()
        """The entries that were hurt and are good now, as they were."""
        self.reasons: dict[str, str] = {}
        """By key, why an object that has parity was not mended."""
        self.findings: list[Finding] = []
        """Further trouble that was met on the way."""

    def run(self, keys: Collection[str]) -> None:
        """Mend these stored objects, and any other of their groups that turns out to be bad."""
        if not keys:
            return
        self.tried.update(keys)
        groups, met = self._groups(keys), dict[str, Finding]()
        for entry in Holders(self._container, self._round(groups, keys) - self.tried):
            if (finding := examine(self._container, entry)) and finding.condition:
                met[entry.key] = finding
        if met:
            self.tried.update(met)
            self._container.notice(met.values())
            self._round(groups, met)
            self.findings += (
                f for f in met.values() if (f.version_id or "") not in self.mended.ids
            )

    def _groups(self, keys: Collection[str]) -> list[Group]:
        """Parity that no entry stands for can mend as well as any."""
        groups = list(live_groups(self._container))
        groups += StoredGroups(self._raw, apart_from={group.key for group in groups})
        groups = [group for group in groups if any(key in keys for key in group.keys)]
        if self._restorer and self._restorer.is_wanted:
            needed = {key for group in groups for key in (group.key, *group.keys)}
            self._restorer.bring_if_offline(self._container.store, sorted(needed))
        return groups

    def _round(self, groups: list[Group], keys: Collection[str]) -> set[str]:
        """Return the further members that look bad."""
        container, writer = self._container, self._writer
        holders, prover = Holders(container, set(keys)), Prover(container.store)
        targets = {e.key: Target(prover.stored_size(e), partial(prover.prove, e)) for e in holders}
        rebuilder, restored, spares = Rebuilder(self._raw, groups), EntryMap(), list[str]()
        for rebuilt in rebuilder.rebuilt(targets):
            found = container.contents.find((), [rebuilt.key])
            inside = [entry for entry in found if entry.key == rebuilt.key and entry.has_bytes]
            try:
                is_in_place = not writer or self._store(writer, rebuilt, inside, spares)
            except (Problem, Full) as error:
                self.reasons[rebuilt.key] = (
                    f"it was rebuilt, but could not be stored: {error}; sirf get and sirf copy "
                    "can rebuild it elsewhere"
                )
                continue
            self.reasons.pop(rebuilt.key, None)
            for entry in inside if is_in_place else ():
                if entry.condition or entry.offset is None:
                    restored.put(entry)
        self.reasons |= rebuilder.reasons
        if writer and restored:
            self._commit(writer, restored)
        for entry in restored:
            self.mended.put(entry)
        if writer and spares:
            plan = erasure.plan_erasure(container, spares, proven=self.mended.ids)
            self.findings += erasure.erase(writer, plan)
        return rebuilder.also_bad

    def _store(
        self, writer: Writer, rebuilt: Rebuilt, inside: list[Entry], spares: list[str]
    ) -> bool:
        """Say whether the object went back in its place. If not, its files have moved."""
        holder = next(entry for entry in inside if entry.offset is None)
        room, replacer = (
            Room.of(self._container, with_parity=False),
            Replacer(self._raw, writer.barrier),
        )
        if not writer.store.capabilities.erases and not room.take(room.cost(holder)):
            raise Full(f"{self._container.name} has no room for it")
        writer.note_change()
        # Replacing a locked object would leave it unlocked if we died before locking it again.
        if not writer.store.protection(rebuilt.key):
            metadata = metadata_for(self._raw, holder)
            if writer.store.age_layer:
                metadata = {"sha256sum": rebuilt.sha256}
            if not self._raw.capabilities.locks:
                rebuilt = replacer.set_aside(rebuilt)
                spares.append(spare_key(rebuilt.key))
            with suppress(Problem):  # its place may be a bad spot
                replacer.replace(rebuilt, metadata)
                return True
        replacer.set_aside(rebuilt)
        spares.append(spare_key(rebuilt.key))
        self._move(writer, rebuilt.key, inside)
        return False

    def _move(self, writer: Writer, key: str, inside: list[Entry]) -> None:
        """Mend files from the spare of their object, as they would be from another copy."""
        donors = [
            replace(e, version_id=f"{e.version_id}/", stored_as=spare_key(key)) for e in inside
        ]
        mending = Mending(self._container, EntryMap(inside))
        mending.look_in(self._container, donors, SOURCE)
        mending.apply(writer)
        self.findings += mending.findings
        hurt = [entry for entry in inside if entry.condition or entry.offset is None]
        for entry in (entry for entry in hurt if entry.version_id in mending.sources):
            self.mended.put(entry)
        for entry in (entry for entry in hurt if entry.version_id not in mending.sources):
            raise Problem("failed", mending.why_not(entry.version_id))

    def _commit(self, writer: Writer, restored: EntryMap) -> None:
        commit, now = self._container.next_commit, times.now()
        good = EntryMap(
            replace(e, checked=now, checked_in=commit, condition=None) for e in restored
        )
        files = [entry for entry in good if entry.role != "pack"]
        event = new_event("recovery", f"repaired {with_own_objects(files or good)} from parity")
        ranges = [(key, key) for key in sorted(good.ids)]
        detail = f"{count(len(good), 'stored object')} ok, by read"
        writer.commit(Change(event, good), *successes(ranges, commit, detail))
        self._container.news |= dict.fromkeys(good.ids)
