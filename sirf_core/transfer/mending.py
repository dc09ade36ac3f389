"""Giving entries their bytes back from wherever those are good.

A source's bytes are hashed before anything is replaced, and the new copy is read back. A loose
object goes back under its own key, unless that is locked or a bad spot. A member
leaves its pack, and so do the good ones beside it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.container import erasure, layout, locks, objects, own_objects, pack_listing
from sirf_core.container.cold import Cold, Restorer
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.parity.groups import is_coverable, share_of
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.records import Change, is_own_record, successes
from sirf_core.container.writer import Writer
from sirf_core.errors import Damaged, Refused
from sirf_core.execution.progress import Meter
from sirf_core.fixity.hashing import Method, Unit, check_batch
from sirf_core.model import times
from sirf_core.model.counts import with_own_objects
from sirf_core.model.entry import Entry, same_object, tombstone
from sirf_core.model.events import new_event
from sirf_core.results import Finding
from sirf_core.store import Store
from sirf_core.transfer.moving import Move, move_now
from sirf_core.transfer.taken_records import TakenRecords
from sirf_core.units import count

_LOCKED = "the mended objects are locked as the damaged ones are, which stay"


class _Supply(Struct):
    donor: Container
    moves: list[Move]
    origin: str
    """Where the bytes are from, for the log."""


class _ColdOffer(Struct):
    donor: Container
    entry: Entry
    cold: Cold
    serves: str


class Mending:
    def __init__(self, container: Container, targets: EntryMap) -> None:
        """``targets`` are entries that lack good bytes, without any tombstone."""
        self._container, self.targets = container, targets
        self._packs = {e.key for e in targets if e.offset is not None or e.role == "pack"}
        self.wanted = {e.version_id for e in targets if e.role != "pack"}
        """The targets for which no source has been found so far."""
        self._supplies: list[_Supply] = []
        self._cold: list[_ColdOffer] = []
        self._vacated: set[str] = set()
        self._texts = {e.version_id: t for e in targets if (t := own_objects.known_readme(e))}
        self.wanted -= self._texts.keys()
        self.sources = dict.fromkeys(self._texts, "this program")
        """Where each target can be had. After ``apply``, where each that was mended came from."""
        self.refuted: set[str] = set()
        """What the records that were mended show to be damaged."""
        self.refreshed = EntryMap()
        """The good members that ``apply`` has taken out of damaged packs."""
        self.reasons: dict[str, list[str]] = {}
        self.notes: list[str] = []
        self.findings: list[Finding] = []
        """Further trouble that was met on the way."""
        self._wait_for_indexes()

    def _wait_for_indexes(self) -> None:
        """A pack's own index may show that a digest which recovery took is of rotten bytes."""
        members = [e for e in self.targets if e.revision < 0 and e.offset is not None]
        packs = self._container.contents.named({entry.key for entry in members})
        store = self._container.store
        readable = {pack.key for pack in packs if pack_listing.can_be_read(store, pack)}
        for entry in (entry for entry in members if entry.key in readable):
            self.wanted.discard(entry.version_id)
            self._fail(entry.version_id, "the index of its pack can be read now; run sirf repair")

    def look_in(
        self, donor: Container, entries: Iterable[Entry] | None = None, origin: str | None = None
    ) -> None:
        """Find what a donor has the right bytes for, under any identifier."""
        offers, serves = self._offers(donor, donor.contents if entries is None else entries)
        supply = _Supply(donor, [], origin or f"container {donor.description.id}")
        self._supplies.append(supply)
        for theirs in map(offers.at, in_reading_order(donor.store, offers)):
            for key in sorted(serves[theirs.version_id] & self.wanted):
                mine = self.targets[key]
                # Our own digests judge the donor's bytes, whatever its catalog says of them.
                probe = replace(theirs, size=mine.size, digests=mine.digests or theirs.digests)
                units: list[Unit] = [(probe, [])]
                checked = check_batch(donor.store, Method(), units, Meter())
                if checked.readable and same_object(mine, theirs):
                    donor.notice(checked.findings)
                if checked.good or checked.readable:
                    self.wanted.remove(key)
                    self.sources[key] = origin or donor.name
                    target = replace(mine, digests=probe.digests)
                    supply.moves.append((replace(probe, size=theirs.size), target))
                elif cold := checked.offline.get(theirs.version_id):
                    self._cold.append(_ColdOffer(donor, theirs, cold, key))
                    self._fail(key, f"offline in {donor.name}")
                elif checked.error:
                    self.notes.append(f"{donor.name} stopped answering: {checked.error}")
                    return
                else:
                    self._fail(key, f"{checked.findings[0].status} in {donor.name} too")
                    if same_object(mine, theirs):
                        donor.notice(checked.findings)

    @property
    def has_offline_sources(self) -> bool:
        return any(offer.serves in self.wanted for offer in self._cold)

    def bring_what_is_offline(self, restorer: Restorer) -> None:
        """Have one offline source restored for each target that nothing else can supply, and
        the next only if that one turns out to be bad."""
        offers = sorted(self._cold, key=lambda o: (bool(o.entry.condition), not o.cold.under_way))
        while offers := [offer for offer in offers if offer.serves in self.wanted]:
            chosen = {offer.serves: offer for offer in reversed(offers)}
            tried: set[str] = set()
            for donor in dict.fromkeys(offer.donor for offer in chosen.values()):
                theirs = [offer for offer in chosen.values() if offer.donor is donor]
                back = restorer.bring(donor.store, (offer.cold for offer in theirs))
                if theirs := [offer for offer in theirs if offer.cold.key in back]:
                    self.look_in(donor, [offer.entry for offer in theirs])
                    tried.update(offer.serves for offer in theirs)
            offers = [o for o in offers if o.serves in tried and o is not chosen[o.serves]]
        if restorer.is_wanted:
            leaving = self._leaving(self._in_packs(self.sources))
            restorer.bring_if_offline(self._container.store, sorted({e.key for e in leaving}))

    def _offers(
        self, donor: Container, entries: Iterable[Entry]
    ) -> tuple[EntryMap, dict[str, set[str]]]:
        by_digest: dict[tuple[str, str], list[str]] = {}
        for key in self.wanted:
            for item in self.targets[key].digests.items():
                by_digest.setdefault(item, []).append(key)
        offers, serves = EntryMap(), {}
        for theirs in entries if self.wanted else ():
            # Where there are replicas, a good one can mend the others.
            is_target = donor is self._container and theirs.version_id in self.targets.ids
            is_target &= donor.store.capabilities.replicas == 1
            if theirs.has_bytes and not is_target:
                keys = {key for item in theirs.digests.items() for key in by_digest.get(item, ())}
                if keys := keys | ({theirs.version_id} & self.wanted):
                    offers.put(theirs)
                    serves[theirs.version_id] = keys
        return offers, serves

    def _fail(self, key: str, why: str) -> None:
        self.sources.pop(key, None)
        self.reasons.setdefault(key, []).append(why)

    def why_not(self, key: str) -> str:
        return "; ".join(self.reasons.get(key, ())) or "no source holds it"

    def apply(
        self,
        writer: Writer,
        *more: Change,
        cleared: Collection[str] = (),
        verb: str = "repaired",
        reason: str = "",
    ) -> None:
        """Bring what was found, and commit it with any further changes.

        ``cleared`` were known to be damaged, and have just been found good.
        """
        container, as_of = self._container, self._container.next_commit
        good = {key for key, text in self._texts.items() if self._put_text(writer, key, text)}
        changes = []
        for supply in self._supplies:
            if arrived := self._bring(writer, supply.donor, supply.moves):
                what = with_own_objects(entry for entry in arrived if entry.role != "pack")
                detail = f"{verb} {what} from {supply.origin}"
                event = new_event("recovery", f"{detail}: {reason}" if reason else detail)
                changes.append(Change(event, arrived))
                good.update(arrived.ids)
        spent, self.refreshed = self._empty_packs(writer, good)
        if refreshed := self.refreshed:
            changes.append(Change(new_event("refreshment", "wrote packs again"), refreshed))
            good.update(refreshed.ids)
        if spent:
            changes.append(Change(new_event("deletion", "dropped damaged packs"), spent))
            self.sources |= {key: "its members" for key in spent.ids if key in self.targets.ids}
        if records := sorted(
            key for key in good & self.targets.ids if is_own_record(self.targets[key])
        ):
            arrived = EntryMap(entry for change in changes for entry in change.entries)
            taken = TakenRecords(container, records, arrived)
            changes += taken.changes
            self.refuted = taken.refuted
            good -= taken.refuted
            self.findings += taken.findings
            self.notes += taken.notes
        good |= set(cleared) - self.refuted
        detail = f"{count(len(good), 'stored object')} ok, by read"
        changes += (*more, *successes([(key, key) for key in sorted(good)], as_of, detail))
        if not changes:
            return
        writer.commit(*changes)
        container.news |= dict.fromkeys(good)
        keys = {*spent.ids, *self._vacated}
        plan = erasure.plan_erasure(container, keys, proven=good, accounted_for=spent.ids)
        self.findings += erasure.erase(writer, plan)

    def _put_text(self, writer: Writer, key: str, text: bytes) -> bool:
        entry = self.targets[key]
        try:
            writer.store.put(entry.key, text, atomic=True)
        except (Damaged, Refused) as error:
            self._fail(key, str(error))
            return False
        writer.barrier()
        if finding := examine(self._container, entry):
            self._fail(key, finding.detail)
        return finding is None

    def _bring(self, writer: Writer, donor: Container, moves: list[Move]) -> EntryMap:
        """Return the entries that arrived and read back."""
        store, commit = writer.store, self._container.next_commit
        packed = [
            (a, objects.unplaced(b, commit, b.moves + 1)) for a, b in moves if b.offset is not None
        ]
        loose = [
            (a, replace(b, checked=times.now(), checked_in=commit, condition=None))
            for a, b in moves
            if b.offset is None
        ]
        arrived, troubles = EntryMap(), dict[str | None, str]()
        earlier = locks.in_force(self._container, [entry for _, entry in moves])

        def move(some: list[Move], *, pack: bool) -> set[str | None]:
            """Return the entries that the destination did not take."""
            intact, unread, unwritten, bad_replicas = move_now(writer, donor.store, some, pack=pack)
            troubles.update((f.version_id, f.detail) for f in (*unread, *unwritten))
            if donor is self._container:
                donor.notice(f for f in unread if f.version_id not in self.targets.ids)
                bad_replicas = [f for f in bad_replicas if f.version_id not in intact.ids]
            donor.notice(bad_replicas)
            for entry in intact:
                arrived.put(entry)
            return {finding.version_id for finding in unwritten if finding.condition}

        if earlier:  # a member that is left by itself goes under its own key, which may be locked
            packed = [
                (a, _elsewhere(store, b) if store.protection(b.key) else b) for a, b in packed
            ]
        move(packed, pack=True)
        # Replacing a locked object would leave it unlocked if we died before locking it again.
        movable = [(a, b) for a, b in loose if not is_own_record(b)]
        taken: set[str | None] = {b.version_id for _, b in movable if b.version_id in earlier}
        if store.age_layer and share_of(self._container):
            # Encrypted again they are other bytes, and a new key shows parity that it is outdated.
            covered = [b for _, b in movable if is_coverable(b, store)]
            taken.update(b.version_id for b in covered)
            self._vacated.update(b.key for b in covered)
        in_place = [(a, b) for a, b in loose if b.version_id not in taken]
        if in_place and store.age_layer:
            store.age_layer.expect_change([entry.key for _, entry in in_place])
        try:
            taken |= move(in_place, pack=False)
        except (Damaged, Refused) as error:
            taken |= {entry.version_id for _, entry in in_place}
            troubles.update((entry.version_id, str(error)) for _, entry in in_place)
        move(
            [(a, _elsewhere(store, b)) for a, b in movable if b.version_id in taken],
            pack=False,
        )
        for _, entry in moves:
            if entry.version_id not in arrived.ids:
                self._fail(entry.version_id, troubles.get(entry.version_id, "it did not arrive"))
        self.findings += locks.carry_over(store, earlier, arrived)
        if earlier.keys() & arrived.ids and _LOCKED not in self.notes:
            self.notes.append(_LOCKED)
        return arrived

    def _in_packs(self, mended: Collection[str]) -> EntryMap:
        """Return the damaged packs, and the members that they have apart from these."""
        found = self._container.contents.find(sorted(self._packs)) if self._packs else ()
        return EntryMap(
            e for e in found if e.key in self._packs and e.has_bytes and e.version_id not in mended
        )

    def _staying(self, left: EntryMap) -> set[str]:
        """A pack that must stay for a member that nobody has need not lose its good ones.

        An unread pack stays even when it is written off, for what can still be made out in it.
        """
        members = (entry for entry in left if entry.offset is not None)
        hurt = {e.key for e in members if e.version_id in self.targets.ids or e.condition}
        return hurt | {entry.key for entry in left if pack_listing.is_unread(entry)}

    def _leaving(self, left: EntryMap) -> list[Entry]:
        stay = self._staying(left)
        members = (e for e in left if e.offset is not None and e.key not in stay)
        return sorted(members, key=lambda entry: (entry.key, entry.offset))

    def _empty_packs(self, writer: Writer, mended: set[str]) -> tuple[EntryMap, EntryMap]:
        """Return tombstones for the damaged packs that can go, and the members that left them."""
        left = self._in_packs(mended)
        packs, stay = [entry for entry in left if entry.offset is None], self._staying(left)
        leaving = self._leaving(left)
        refreshed = self._bring(writer, self._container, [(entry, entry) for entry in leaving])
        for entry in leaving:
            if entry.version_id not in refreshed.ids:
                stay.add(entry.key)
                why = f"it could not leave its damaged pack: {self.why_not(entry.version_id)}"
                self.findings.append(Finding(entry.name, entry.version_id, "failed", why))
        stone = tombstone("damaged, and written again")
        return EntryMap(replace(p, removed=stone) for p in packs if p.key not in stay), refreshed


def _elsewhere(store: Store, entry: Entry) -> Entry:
    moves = entry.moves + 1
    while store.protection(layout.spare_key(entry.version_id, moves)):  # by a run that was cut off
        moves += 1
    return replace(entry, stored_as=layout.spare_key(entry.version_id, moves), moves=moves)


def revived(mine: Entry, commit: int, reinstated: int) -> Entry:
    """Return a removed entry as it is to be once it has its bytes again."""
    live = replace(mine, removed=None, reinstated=reinstated)
    return objects.unplaced(live, commit, mine.moves + 1)
