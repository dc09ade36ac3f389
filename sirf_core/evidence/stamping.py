"""Finding what no stamp covers yet, and putting new stamps on record."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from msgspec.structs import replace

from sirf_core.container import erasure, layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.own_objects import store_document
from sirf_core.container.records import Change, Record
from sirf_core.container.writer import Writer
from sirf_core.errors import Damaged, NotFound, Offline, SirfError
from sirf_core.evidence.assembling import Evidence
from sirf_core.evidence.finding import StampIndex
from sirf_core.evidence.hashing import digests_of
from sirf_core.evidence.stamps import Leaves, Stamp
from sirf_core.execution.progress import OnProgress
from sirf_core.model.entry import HISTORY, Entry, Relation, union
from sirf_core.model.events import Agent, Event, new_event
from sirf_core.model.stamps import RENEWED_BY, summary_of
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store.retry import retry
from sirf_core.units import count

COVERED = ("content", "manifest", *HISTORY)
STAMPABLE = (State.ACTIVE, State.FINALIZED)
"""Evidence changes no content, and would lapse if finalizing put an end to its renewal."""
_EVENT = "digital signature generation"
_UP_TO = "stampedUpTo"
"""In an event: the records up to which, with all that they brought, everything is covered."""
_WITHOUT = "stampedWithout"
"""Beside it: the stamps that could not be read, and on which that does not rest."""
_FURTHEST = 5000
"""Beyond this many records, going through the catalog is likely to be quicker."""
_MANY = 20_000


class Signed(NamedTuple):
    """A stamp that has its token, and what its event is to say."""

    stamp: Stamp
    detail: str
    renews: Sequence[Stamp] = ()
    up_to: Sequence[str] = ()
    without: Sequence[str] = ()


class Draft:
    """What a new stamp is to cover."""

    def __init__(self, container: Container) -> None:
        self._leaves = Leaves("initial", "sha256")
        self.up_to = sorted(container.description.last_commits)
        self.without: list[str] = []
        self.files = 0
        self.has_content = False
        """It has more than the log and provenance."""

    def __len__(self) -> int:
        return len(self._leaves)

    def add(self, entry: Entry, sha256: str) -> None:
        self._leaves.add(entry.version_id, bytes.fromhex(sha256))
        self.files += entry.role == "content" and not entry.removed
        self.has_content |= entry.role not in HISTORY

    def signed(self, tsa: str) -> Signed:
        detail = f"time-stamped {count(self.files, 'file')} and the log"
        return Signed(self._leaves.stamped(tsa), detail, up_to=self.up_to, without=self.without)


def gather(
    container: Container,
    findings: list[Finding] | None = None,
    *,
    index: StampIndex | None = None,
    log_alone: bool = False,
    progress: OnProgress | None = None,
) -> Draft | None:
    """Return what is not covered yet, if a file is among it or the ``log_alone`` is worth a token.

    A file is read only if its entry lacks a SHA-256. Whatever a hurt stamp covered is covered anew,
    for which all entries are looked at once. Otherwise only what is new since the last stamp is.
    """
    evidence, findings = Evidence(container, index), [] if findings is None else findings
    recent = None if evidence.index.is_empty() else _since_last_stamp(container)
    evidence.try_damaged(given_up=(recent and recent.without) or ())
    draft, unhashed = _uncovered(container, evidence, recent)
    if recent is not None and not recent.stands_without(evidence.unreadable):
        recent = None
        draft, unhashed = _uncovered(container, evidence, None)
    if recent is not None:
        unhashed = EntryMap(container.contents.named(unhashed.ids))  # they may have moved since
    readable = EntryMap(entry for entry in unhashed if entry.has_bytes and not entry.is_lost)
    before = len(draft)
    for entry, found in digests_of(container, readable, ["sha256"], findings, progress):
        draft.add(entry, found["sha256"])
    if len(draft) - before < len(readable):
        draft.up_to = []  # so that the next stamp looks at the rest again
    draft.without = sorted(evidence.unreadable)
    findings += evidence.findings
    has_news = bool(draft) and (recent is None or recent.is_eventful)
    return draft if draft.has_content or (log_alone and has_news) else None


def _uncovered(
    container: Container, evidence: Evidence, recent: _Recent | None
) -> tuple[Draft, EntryMap]:
    """Return a draft of the versions that have a SHA-256, and the others."""
    draft, unhashed = Draft(container), EntryMap()
    if recent is None or len(recent.entries) > _MANY:
        evidence.expect_many()
    for entry in container.contents if recent is None else recent.entries:
        if entry.role not in COVERED or entry.kind != "file":
            continue
        # Any stamp may list a key that is no UUID. To cover it twice costs less than to read all.
        if (recent is not None and entry.role in HISTORY) or not evidence.covers(entry.version_id):
            if _is_sha256(sha256 := entry.digests.get("sha256", "")):
                draft.add(entry, sha256)
            elif entry.has_bytes:
                unhashed.put(entry)
    return draft, unhashed


def _is_sha256(text: str) -> bool:
    """Other software's catalogs can hold anything."""
    return len(text) == 64 and not text.strip("0123456789abcdef")


class _Recent:
    def __init__(self) -> None:
        self.entries, self.records = EntryMap(), 0
        """The records are among the entries too."""
        self.is_eventful = False
        """The records tell of more than stamping."""
        self.without: set[str] | None = None
        """The stamps on which nothing earlier rests, or None if there is nothing earlier."""

    def stands_without(self, stamps: set[str]) -> bool:
        return self.without is None or stamps <= self.without


def _since_last_stamp(container: Container) -> _Recent | None:
    """Return what has been committed since everything was last covered, if the log can tell."""
    if container.unsealed:
        return None
    recent, waiting, settled = _Recent(), set(container.description.last_commits), set[str]()
    while waiting := waiting - settled:
        settled.add(key := max(waiting, key=layout.record_order))
        try:
            with closing(Record.fetch(container.store, key)) as record:
                if recent.records > _FURTHEST or not _take(record, recent, settled):
                    return None
                waiting.update(record.header.previous)
        except (NotFound, Damaged, Offline):
            return None
    return recent


def _take(record: Record, recent: _Recent, settled: set[str]) -> bool:
    """Say whether the stamps from before this record still stand."""
    event = None
    recent.records += 1
    recent.entries.put(record.entry())
    for item in record.items():
        if isinstance(item, Event):
            event = item
            recent.is_eventful |= event.type != _EVENT
            if event.type in ("recovery", "accession"):
                return False
        elif item.role != "evidence":
            recent.entries.put(item)
        elif item.condition or item.removed:
            return False
        elif event and event.type == _EVENT and event.extra.get("stamp") == item.version_id:
            settled.update(event.extra.get(_UP_TO, ()))
            if _UP_TO in event.extra:
                without = set(event.extra.get(_WITHOUT, ()))
                recent.without = without if recent.without is None else recent.without & without
    return True


def record(writer: Writer, stamps: Iterable[Signed]) -> None:
    """Store stamps and commit them, durably and all or none."""
    changes, stored = [], []
    try:
        for signed in stamps:
            stored.append(entry := retry(lambda: _store(writer, signed.stamp)))  # noqa: B023
            changes.append(_change(writer.container, signed, entry))
        writer.commit(*changes, checkpoint=True)
    except SirfError:
        if stored and not writer.failed:  # or else the record may be there
            with suppress(SirfError):
                erasure.take_back(writer, stored)
        raise


def _store(writer: Writer, stamp: Stamp) -> Entry:
    entry = store_document(
        writer.store,
        stamp.encode(),
        role="evidence",
        name=stamp.version_id,
        media_type="application/octet-stream",
        version_id=stamp.version_id,
    )
    entry.checked_in, entry.extensions = writer.container.next_commit, stamp.summary.as_extensions()
    return entry


def _change(container: Container, signed: Signed, entry: Entry) -> Change:
    event = new_event(_EVENT, signed.detail, extra={"stamp": entry.version_id})
    event.agents.append(Agent(signed.stamp.token.signer, "software", "authorizer"))
    if signed.up_to:
        event.extra[_UP_TO] = list(signed.up_to)
        if signed.without:
            event.extra[_WITHOUT] = list(signed.without)
    entries, renewed = EntryMap([entry]), {stamp.version_id: stamp for stamp in signed.renews}
    successor = (Relation(RENEWED_BY, entry.version_id, "internal"),)
    for earlier in container.stamps() if renewed else ():
        if (stamp := renewed.get(earlier.version_id)) is not None:
            if summary_of(earlier) is None:  # it was recovered, and now need not be read again
                earlier = replace(earlier, extensions=stamp.summary.as_extensions(), revision=0)
            entries.put(replace(earlier, relations=union(earlier.relations, successor)))
    return Change(event, entries, new=not renewed)
