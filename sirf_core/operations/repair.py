"""``repair``: replacing damaged and missing objects from other copies."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing

from msgspec import Struct
from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import layout, own_objects
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import write_magic
from sirf_core.container.opening import Location
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.records import Change, Record, is_unapplied
from sirf_core.container.writer import Writer
from sirf_core.errors import NotFound, Refused, Unreachable
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.fixity import recording
from sirf_core.fixity.hashing import READ, Method, Unit, check_batch
from sirf_core.fixity.verification import Verification, VerifyResult
from sirf_core.fixity.visits import reading, tell_aid, writing
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import Finding, Result
from sirf_core.store import Store
from sirf_core.transfer.disposal import erase, tombstone
from sirf_core.transfer.moving import Move, move_now, unplaced
from sirf_core.units import count


class Repair(Struct, frozen=True):
    name: str
    version_id: str
    was: str
    source: str


class RepairResult(Result, kw_only=True):
    """``findings`` are what is still wrong."""

    ok: int = 0
    repaired: list[Repair] = []
    """In a dry run, the plan."""
    dry_run: bool = False

    @property
    def exit_code(self) -> int:
        return 1 if self.dry_run and self.repaired else super().exit_code


def repair(
    location: Location,
    sources: Location | Sequence[Location],
    *,
    dry_run: bool = False,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> RepairResult:
    """Check a container, and take each bad object from the first source whose bytes match.

    A source's bytes are hashed before anything is replaced, and the new copy is read back.
    """
    given = [sources] if isinstance(sources, str | os.PathLike | Store) else sources
    result = RepairResult(dry_run=dry_run)
    with ExitStack() as stack:
        writer = None
        if dry_run:
            container = stack.enter_context(reading(location))
            container.require_readable()
            container.require_sound()
        else:
            writer = stack.enter_context(writing(location, states=(State.ACTIVE, State.FINALIZED)))
            container = writer.container
        checked = VerifyResult()
        job = Verification(container, checked, Method(), recording=False)
        job.run(None, jobs, None, progress)
        result.ok = checked.ok
        mending = _Mending(container, job, checked.findings, result)
        if writer and container.magic.fault:
            write_magic(writer.store, container.magic)
            writer.sync()
            result.findings = [f for f in result.findings if f.name != layout.MAGIC]
            result.repaired.append(Repair(layout.MAGIC, "", "damaged", "the store's metadata"))
        mending.find_sources(given, stack)
        if writer:
            mending.mend(writer)
        mending.conclude()
    return result


class _Mending:
    def __init__(
        self, container: Container, job: Verification, findings: list[Finding], result: RepairResult
    ) -> None:
        self._container, self._entries, self._result = container, job.entries, result
        self._bad = {
            f.version_id: f for f in job.problems if f.version_id and f.status != "unchecked"
        }
        result.findings = [finding for finding in findings if finding.version_id not in self._bad]
        hurt = [self._entries[key] for key in self._bad]
        self.packs = {e.key for e in hurt if e.offset is not None or e.role == "pack"}
        self._wanted = {e.version_id for e in hurt if e.role != "pack"}
        self._plans: list[tuple[Container, list[Move]]] = []
        self._why: dict[str, list[str]] = {key: [] for key in self._wanted}
        self._mended: dict[str, str] = {}
        readme = self._entries.get(layout.README)
        known = digests.digest(own_objects.README, [digests.DEFAULT])
        if readme and layout.README in self._wanted and readme.digests == known:
            self._wanted.remove(layout.README)
            self._mended[layout.README] = "this program"

    def find_sources(self, sources: Sequence[Location], stack: ExitStack) -> None:
        for source in sources:
            try:
                donor = stack.enter_context(reading(source))
                donor.require_readable()
                self._plans.append((donor, self._good_in(donor) if self._wanted else []))
            except (NotFound, Refused, Unreachable) as error:
                self._result.notes.append(f"a source was passed over: {error}")

    def _good_in(self, donor: Container) -> list[Move]:
        """Return the wanted objects for which a donor has the right bytes, under any identifier."""
        by_digest: dict[tuple[str, str], list[str]] = {}
        for key in self._wanted:
            for item in self._entries[key].digests.items():
                by_digest.setdefault(item, []).append(key)
        offers, serves = EntryMap(), dict[str, set[str]]()
        for theirs in donor.contents:
            if theirs.has_bytes:
                keys = {key for item in theirs.digests.items() for key in by_digest.get(item, ())}
                if keys := keys | ({theirs.version_id} & self._wanted):
                    offers.put(theirs)
                    serves[theirs.version_id] = keys
        moves = []
        for theirs in map(offers.__getitem__, in_reading_order(donor.store, offers)):
            for key in sorted(serves[theirs.version_id] & self._wanted):
                mine = self._entries[key]
                # Our own digests judge the donor's bytes, whatever its catalog says of them.
                probe = replace(theirs, size=mine.size, digests=mine.digests or theirs.digests)
                units: list[Unit] = [(probe, [])]
                checked = check_batch(donor.store, Method(), units, Meter())
                if checked.good:
                    self._wanted.remove(key)
                    self._mended[key] = donor.name
                    moves.append(
                        (replace(probe, size=theirs.size), replace(mine, digests=probe.digests))
                    )
                elif checked.error:
                    self._result.notes.append(f"{donor.name} stopped answering: {checked.error}")
                    return moves
                else:
                    self._why[key].append(f"{checked.findings[0].status} in {donor.name} too")
        return moves

    def mend(self, writer: Writer) -> None:
        """Loose objects go back under their own keys. Members leave their pack, good ones too."""
        if not self._bad:
            return
        survivors = [
            entry
            for entry in self._entries
            if entry.offset is not None
            and entry.has_bytes
            and entry.key in self.packs
            and entry.version_id not in self._bad
        ]
        stay = {self._entries[key].key for key in self._wanted}
        # A pack that must stay for a member that nobody has need not lose its good ones.
        leaving = sorted(
            (e for e in survivors if e.key not in stay), key=lambda e: (e.key, e.offset)
        )
        changes, good = [], dict[str, str]()
        if self._mended.get(layout.README) == "this program":
            writer.store.put(layout.README, own_objects.README, atomic=True)
            good[layout.README] = READ
        for donor, moves in [*self._plans, (self._container, [(e, e) for e in leaving])]:
            arrived = EntryMap()
            for packed in (False, True):
                some = [(a, _renewed(b)) for a, b in moves if (b.offset is not None) == packed]
                intact, findings = move_now(writer, donor.store, some, pack=packed)
                for finding in findings:
                    key = finding.version_id or ""
                    stay.add(self._entries[key].key)
                    self._mended.pop(key, None)
                    self._why.setdefault(key, []).append(finding.detail)
                for entry in intact:
                    arrived.put(entry)
                    good[entry.version_id] = READ
            if arrived and donor is self._container:
                changes.append(Change(new_event("refreshment", "wrote packs again"), arrived))
            elif arrived:
                number = sum(entry.role != "pack" for entry in arrived)
                detail = f"repaired {count(number, 'object')} from container {donor.description.id}"
                changes.append(Change(new_event("recovery", detail), arrived))
        for key in good:
            if is_unapplied(self._entries.get(key)):
                with closing(Record.fetch(writer.store, key)) as record:
                    self._container.apply(record, record.items())
        spent = [pack for key in sorted(self.packs - stay) if (pack := self._entries.get(key))]
        if spent:
            stone = tombstone("damaged, and written again")
            retired = EntryMap(replace(pack, removed=stone) for pack in spent)
            changes.append(Change(new_event("deletion", "dropped damaged packs"), retired))
            self._mended |= {
                p.version_id: "its members" for p in spent if p.version_id in self._bad
            }
        before = {key: finding.status for key, finding in self._bad.items()}
        found = list(recording.check_changes((), {}, before))
        for change in changes:
            change.event.time = times.precise_now()  # after the check that called for them
        after = recording.check_changes({*self._entries.ids, *good}, good, {})
        writer.commit(*found, *changes, *after)
        erase(writer, (pack.version_id for pack in spent), self._result)
        tell_aid(self._container, good=good)

    def conclude(self) -> None:
        result = self._result
        for key, finding in sorted(self._bad.items(), key=lambda item: (item[1].name, item[0])):
            if source := self._mended.get(key):
                result.repaired.append(Repair(finding.name, key, finding.status, source))
            elif result.dry_run and self._entries[key].role == "pack":
                result.repaired.append(Repair(finding.name, key, finding.status, "its members"))
            else:
                why = "; ".join(self._why.get(key, ())) or "no source holds it"
                if self._entries[key].role in ("log", "provenance"):
                    why += "; sirf recover --write-off accepts its loss"
                detail = f"no copy could supply it ({why}): {finding.detail}"
                result.findings.append(replace(finding, detail=detail))


def _renewed(entry: Entry) -> Entry:
    if entry.offset is not None:
        return unplaced(entry, entry.moves + 1)
    return replace(entry, checked=times.now(), condition=None)
