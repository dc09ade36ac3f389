"""From a container's stamps to the evidence record of one version."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise

from sirf_core.container.container import Container
from sirf_core.container.objects import checked_bytes
from sirf_core.errors import Damaged
from sirf_core.evidence.finding import StampIndex, StampList
from sirf_core.evidence.records import ArchiveTimeStamp, encode_record
from sirf_core.evidence.stamps import Stamp, is_uuid, key_of
from sirf_core.fixity.health import known_damage
from sirf_core.model.entry import Entry
from sirf_core.results import Finding

Series = tuple[Stamp, ...]
"""The stamps of one record, from the initial one on."""


class Proof:
    """A series, and the row of each of its stamps that leads to one version."""

    def __init__(self, series: Series, positions: Sequence[int]) -> None:
        self.series, self._positions = series, positions

    @property
    def sha256(self) -> str:
        """The digest of the bytes that were stamped first."""
        return self.series[0].leaf(self._positions[0]).hex()

    def chains(self) -> list[list[ArchiveTimeStamp]]:
        chains: list[list[ArchiveTimeStamp]] = []
        for stamp, position in zip(self.series, self._positions, strict=True):
            if stamp.kind != "renewal":
                chains.append([])
            chains[-1].append(stamp.time_stamp(position))
        return chains

    def record(self) -> bytes:
        """Return the RFC 4998 record. This uses nothing of the container any more."""
        return encode_record(self.chains())


class Evidence:
    """The stamps that a container has now. Each is read once, and only if it may matter."""

    def __init__(
        self, container: Container, index: StampIndex | None = None, earlier: Evidence | None = None
    ) -> None:
        """A stamp that ``earlier`` has read is read again, but its tree is not grown again."""
        self._container, self._now = container, datetime.now(UTC)
        self.index = index or StampList(container.stamps())
        self.findings: list[Finding] = []
        """The stamps that were wanted, and are damaged or missing."""
        self.unreadable: set[str] = set()
        """Those of them that are of no use."""
        self._read: dict[str, Stamp | None] = {}
        self._grown = earlier._read if earlier else {}
        self._starts: dict[bytes, Series] | None = None
        self._renewals: list[Stamp] | None = None
        self._onward: dict[str, list[Series]] = {}

    def stamp(self, version_id: str) -> Stamp | None:
        """Return a stamp unless it is absent or hurt. One that cannot be reached raises."""
        if version_id not in self._read and (entry := self.index.named(version_id)):
            return self._stamp_of(entry)
        return self._read.get(version_id)

    def _stamp_of(self, entry: Entry) -> Stamp | None:
        if entry.version_id not in self._read:
            is_there = entry.has_bytes and not entry.is_lost
            self._read[entry.version_id] = self._fetch(entry) if is_there else None
        return self._read[entry.version_id]

    def _fetch(self, entry: Entry) -> Stamp | None:
        told: list[Finding] = []
        try:
            data = b"".join(checked_bytes(self._container.store, entry, told.append))
            stamp = self._grown.get(entry.version_id)
            if stamp is None or stamp.encode() != data:
                stamp = Stamp.decode(entry.version_id, data)
        except Damaged as error:
            self.findings += told or [Finding(entry.name, entry.version_id, "failed", str(error))]
            self.unreadable.add(entry.version_id)
            return None
        finally:  # telling of known damage again would cost a commit, or a visit to the aid
            self._container.notice(f for f in told if f.condition != entry.damage)
        if entry.damage:
            self.findings.append(known_damage(entry))
        return stamp

    def try_damaged(self, given_up: Collection[str]) -> None:
        """Make a finding of every stamp with known damage. Those ``given_up`` are not read."""
        for entry in self.index.damaged():
            if entry.version_id in given_up and entry.version_id not in self._read:
                self._read[entry.version_id] = None
                self.findings.append(known_damage(entry))
                self.unreadable.add(entry.version_id)
            self._stamp_of(entry)

    def _readable(self, entries: Iterable[Entry]) -> Iterator[Stamp]:
        return filter(None, map(self._stamp_of, entries))

    def _beginning_chains(self, around: str | None = None) -> Iterator[Stamp]:
        return (s for s in self._readable(self.index.starts(around)) if s.kind != "renewal")

    def renewals(self) -> list[Stamp]:
        if self._renewals is None:
            found = self._readable(self.index.renewals())
            self._renewals = [stamp for stamp in found if stamp.kind == "renewal"]
        return self._renewals

    def expect_many(self) -> None:
        """Read every stamp now, so that a question no longer costs a look at each."""
        self._starts = {}
        for stamp in self._beginning_chains():
            alone = (stamp,)
            for key in stamp.keys():  # noqa: SIM118
                earlier = self._starts.get(key)
                self._starts[key] = (*earlier, stamp) if earlier else alone

    def _starts_of(self, version_id: str) -> Series:
        key = key_of(version_id)
        if self._starts is not None:
            return self._starts.get(key, ())
        found = self._beginning_chains(version_id if is_uuid(version_id) else None)
        return tuple(stamp for stamp in found if stamp.position(key) is not None)

    def covers(self, version_id: str) -> bool:
        """A rehash is worth nothing without the initial stamp, so only that counts."""
        return any(stamp.kind == "initial" for stamp in self._starts_of(version_id))

    def onward(self, start: Stamp) -> list[Series]:
        """Return the best way from a stamp to each that renews it, however indirectly."""
        if start.version_id not in self._onward:
            best: dict[Stamp, Series] = {start: (start,)}
            waiting = [start]
            while waiting:
                way = best[waiting.pop()]
                key = key_of(way[-1].version_id)
                for later in (s for s in self.renewals() if s.position(key) is not None):
                    longer = (*way, later)
                    if later not in best or _is_unbroken(longer) > _is_unbroken(best[later]):
                        best[later] = longer
                        waiting.append(later)
            self._onward[start.version_id] = sorted(best.values(), key=self._worth, reverse=True)
        return self._onward[start.version_id]

    def _worth(self, series: Series) -> tuple[object, ...]:
        """What still holds comes first, then what proves the earliest time."""
        last = series[-1].token
        return (
            last.expires > self._now and _is_unbroken(series),
            -series[0].token.time.timestamp(),
            -int.from_bytes(series[0].version_id.encode()),  # which rises within a second too
            sum(stamp.kind == "rehash" for stamp in series),
            last.expires,
            len(series),
        )

    def proof_of(self, entry: Entry) -> Proof | None:
        """Return the best evidence for a version. That of a moved file goes back to its old name.

        Raises ``Damaged`` if all that there is is for other bytes than the entry describes.
        """
        ids, proofs = self._with_earlier_names(entry), []
        for number, version_id in enumerate(ids):
            keys = [key_of(name) for name in ids[number:]]
            for start in self._starts_of(version_id):
                position = start.position(keys[0]) or 0
                base = map(self.stamp, start.base(position) if start.kind == "rehash" else ())
                if proof := _traced((*base, *self.onward(start)[0]), keys):
                    proofs.append(proof)
        fitting = [p for p in proofs if entry.digests.get("sha256", p.sha256) == p.sha256]
        if proofs and not fitting:
            raise Damaged(f"{entry.name} has other bytes than when it was stamped")
        if len(fitting) < 2:
            return next(iter(fitting), None)
        return max(fitting, key=lambda proof: self._worth(proof.series))

    def _with_earlier_names(self, entry: Entry) -> list[str]:
        ids, known = [entry.version_id], dict[str, Entry]()
        if entry.moved_from:
            known = {e.version_id: e for e in self._container.contents.find((), [entry.logical_id])}
        while entry.moved_from and entry.parent_id and entry.parent_id not in ids:
            ids.append(entry.parent_id)
            entry = known.get(entry.parent_id, entry)
        return ids

    def proof_to_give(self, entry: Entry) -> Proof | None:
        """Like ``proof_of``, but None surely means that the version has not been stamped.

        Raises ``Damaged`` if its evidence may be in a stamp that is hurt, and there is no other.
        """
        proof = self.proof_of(entry)
        if proof is None and self.findings:
            first = self.findings[0]
            raise Damaged(
                f"the evidence for {entry.name} may be in {first.name}, which is {first.status}; "
                "sirf repair mends that from parity or another copy"
            )
        return proof


def _is_unbroken(series: Series) -> bool:
    """Say whether each stamp was renewed before its certificate expired."""
    return all(later.token.time <= earlier.token.expires for earlier, later in pairwise(series))


def _traced(stamps: Sequence[Stamp | None], keys: Sequence[bytes]) -> Proof | None:
    """Find a version's row in each stamp, going back. ``keys`` are of it and its earlier names."""
    series = tuple(filter(None, stamps))
    if len(series) < len(stamps) or series[0].kind != "initial":
        return None
    positions = []
    for number, stamp in reversed(list(enumerate(series))):
        if stamp.kind == "renewal":
            position = stamp.position(key_of(series[number - 1].version_id))
        else:
            while (position := stamp.position(keys[0])) is None and keys[1:]:
                keys = keys[1:]
        if position is None:
            return None
        positions.append(position)
    return Proof(series, positions[::-1])
