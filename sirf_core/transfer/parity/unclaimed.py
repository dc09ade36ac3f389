"""Objects whose entries are lost. Their parity is all that still says what their bytes were.

``recover`` takes their digests from the bytes, so those are held against the parity first.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from sirf_core.container import layout, pack_listing
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.parity import program
from sirf_core.container.parity.groups import USUAL_SHARE, Group, Member, listing_of, stored_parity
from sirf_core.container.parity.reach import fetched, slice_digests, stored_bytes, stored_size
from sirf_core.container.parity.scheme import Scheme
from sirf_core.container.recovery import salvage
from sirf_core.container.recovery.diagnosis import Diagnosis
from sirf_core.container.recovery.plan import Plan
from sirf_core.container.unlocking import beneath
from sirf_core.errors import Damaged, Full, NotFound, Offline
from sirf_core.model.entry import Condition, Entry
from sirf_core.results import Finding, Problem
from sirf_core.spill import Keys
from sirf_core.streams import PieceReader, chunks_up_to, drain
from sirf_core.transfer.parity.proof import Prover
from sirf_core.transfer.parity.rebuilding import Rebuilder, Rebuilt, Target
from sirf_core.transfer.parity.replacing import put_back


class _Described(NamedTuple):
    member: Member
    slice_size: int
    slices: list[bytes]
    md5: str

    def is_in(self, pieces: Iterable[bytes]) -> bool:
        return list(slice_digests(pieces, self.member.size, self.slice_size)) == self.slices


class Unclaimed:
    def __init__(self, diagnosis: Diagnosis) -> None:
        self._container, self._raw = diagnosis.container, beneath(diagnosis.container.store)
        self._groups: list[Group] = []
        self._bad: dict[str, dict[str, _Described]] = {}
        """By key and by name, the members that are not as their parity has them."""
        self._sizes: dict[str, int] = {}
        self._mended: list[str] = []
        self._reasons: dict[str, str] = {}
        self._scheme = Scheme.on(self._container.medium, USUAL_SHARE)
        self._known = diagnosis.recorded
        known = chain(diagnosis.recorded, diagnosis.listed if diagnosis.is_own else ())
        claimed, good = Keys(), Keys()
        for entry in known:
            # What an entry has left behind is not worth mending, and it may be a removed file.
            claimed |= layout.vacated_keys(entry)
            if entry.offset is None:
                claimed.add(entry.key)
        for key in stored_parity(self._raw):
            self._raw.has_parity = True
            with suppress(Offline):
                self._survey(key, claimed, good)
        for key, members in list(self._bad.items()):  # another parity object may know better
            if all(name in good for name in members):
                del self._bad[key]

    def _survey(self, key: str, claimed: Keys, good: Keys) -> None:
        raw = self._raw
        with fetched(raw, key) as parity:
            self._groups.append(Group(key, listing_of(parity.members)))
            if sizes := [member.size for member in parity.members]:
                recovery = parity.slice_size * parity.recovery_slices
                self._scheme = self._scheme.raised_to(sizes, recovery)
            for member in (m for m in parity.members if m.key not in claimed):
                described = _Described(
                    member, parity.slice_size, parity.members[member], parity.md5[member]
                )
                size = stored_size(raw, member.key)
                if member.start is None:
                    self._sizes[member.key] = member.size
                else:  # the parity of its last part may be lost
                    ends = self._sizes.get(member.key, size), member.start + member.size
                    self._sizes[member.key] = max(ends)
                fits = member.start is not None or size == member.size
                if fits and described.is_in(stored_bytes(raw, member)):
                    good.add(member.name)
                    self._forget_damage(member.name)
                else:
                    self._bad.setdefault(member.key, {})[member.name] = described

    def mend(self, *, dry_run: bool) -> None:
        """Put back what parity can give. The store must be locked."""
        if not self._bad:
            return
        program.require()
        raw, rebuilder = self._raw, Rebuilder(self._raw, self._groups)
        targets = {
            key: Target(self._sizes[key], partial(_prove, list(members.values())))
            for key, members in self._bad.items()
        }
        for rebuilt in rebuilder.rebuilt(targets):
            try:
                if protection := raw.protection(rebuilt.key):
                    raise Problem("failed", f"the store has it {protection}")
                if not dry_run:
                    put_back(raw, rebuilt, self._metadata(rebuilt))
                self._mended.append(rebuilt.key)
                self._forget_damage(rebuilt.key)
            except (Problem, Full) as error:
                self._reasons[rebuilt.key] = f"it was rebuilt, but could not be stored: {error}"
        self._reasons = rebuilder.reasons | self._reasons

    def _forget_damage(self, key: str) -> None:
        self._container.contents.sightings.pop(key, None)

    def _metadata(self, rebuilt: Rebuilt) -> dict[str, str] | None:
        """What the damaged object carries may be all that is left of its name."""
        with suppress(NotFound, Damaged):
            return self._raw.get_metadata(rebuilt.key) or None
        return None

    def amend(self, plan: Plan) -> None:
        """Enter what could not be mended as damaged, so that it is told and its parity stays."""
        plan.seeming_share = self._scheme.share
        plan.result.steps[:0] = (f"mend {key} from parity" for key in sorted(self._mended))
        if not (left := self._bad.keys() - set(self._mended)):
            return
        members = EntryMap(
            e for e in chain(self._known, plan.entries) if e.offset is not None and e.key in left
        )
        unindexed = {key for key in left if key not in plan.entries.ids}
        for member in members:
            # Without the pack's index, its digest is only of the bytes as they are.
            if member.revision < 0 and member.version_id in plan.entries.ids:
                undigested = replace(member, digests={})
                plan.entries.put(salvage.found_bad(self._container, undigested, "damaged"))
                unindexed.add(member.key)
        for key in sorted(left):
            entry = plan.entries.get(key)
            if entry and entry.digests and examine(self._container, entry):
                continue  # its true digest is known from elsewhere
            entry = entry or salvage.entry_from_key(key)
            if entry.role == "pack" and key in unindexed:
                entry = pack_listing.marked(entry, unread=True)
            self._enter_as_damaged(plan, entry)

    def _enter_as_damaged(self, plan: Plan, entry: Entry) -> None:
        """Parity has the MD5 of a whole object as it was stored, though not of its clear text."""
        key, store, result = entry.key, self._container.store, plan.result
        whole = None if store.age_layer else self._bad[key].get(key)
        condition: Condition = "damaged" if stored_size(self._raw, key) else "missing"
        size, digests = (
            Prover(store).clear_size(self._sizes[key]),
            {"md5": whole.md5} if whole else {},
        )
        described = replace(entry, size=size, digests=digests)
        plan.entries.put(salvage.found_bad(self._container, described, condition))
        detail = (
            f"it is not as its parity has it; {self._reasons.get(key, 'parity cannot mend it')}"
        )
        if pack_listing.is_unread(entry):
            detail += f"; {pack_listing.MAY_HOLD_MORE}"
        result.findings = [f for f in result.findings if key not in (f.version_id, f.name)]
        result.findings.append(Finding(entry.name, key, condition, detail))
        result.catalog_rebuilt = True


def _prove(bad: list[_Described], pieces: Iterable[bytes]) -> None:
    source, at = PieceReader(pieces), 0
    for described in sorted(bad, key=lambda each: each.member.start or 0):
        start, size = described.member.start or 0, described.member.size
        drain(PieceReader(chunks_up_to(source, start - at)))
        if not described.is_in(chunks_up_to(source, size)):
            raise Problem("damaged", "its slices do not match")
        at = start + size
    drain(source)
