"""How safe each collection is, by what the finding aid last saw."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct

from sirf_core.aid.cartridges import health_of, loss_by_formatting, why_replace
from sirf_core.aid.database import FindingAid
from sirf_core.aid.rows import Copy, span_options
from sirf_core.model import names, times
from sirf_core.model.stamps import WARNING_DAYS, in_days
from sirf_core.results import Finding, Result
from sirf_core.store import MediaHealth
from sirf_core.units import count, some_of


class CopyStatus(Struct, kw_only=True):
    label: str
    container_id: str
    medium: str
    site: str
    location: str
    state: str
    online: bool | None
    span_number: int | None
    objects: int
    bytes: int
    oldest_check: str | None
    last_check: str | None
    interval_seconds: float
    overdue: int
    """Objects whose last check is older than the interval."""
    damaged: int
    missing: int
    alert: str | None
    last_trouble: Finding | None = None
    """What the last check found apart from damaged and missing objects."""
    health: MediaHealth | None = None
    """What drives have said of a cartridge."""
    replace: str | None = None
    """Why the cartridge should be replaced."""
    reformatted: bool = False

    @property
    def summary(self) -> str:
        trouble = self.last_trouble
        marks = {
            "reformatted": self.reformatted,
            "suspect": self.alert and not self.reformatted,
            "to be replaced": self.replace,
            "damaged": self.damaged or (trouble and trouble.condition),
            "files lost": self.missing,
            "overdue": self.overdue,
            "not wholly checked": trouble and not trouble.condition,
        }
        words = [mark for mark, true in marks.items() if true]
        if not words and self.state != "DESTROYED":
            words.append("good")
        if self.online is False:
            words.append("offline")
        if self.state != "ACTIVE":
            words.append(self.state.lower())
        return ", ".join(words)


class Shortfall(Struct, frozen=True):
    name: str
    version: int
    version_id: str
    verified_copies: int


class CollectionStatus(Struct, kw_only=True):
    name: str
    id: str
    objects: int = 0
    bytes: int = 0
    copies: list[CopyStatus] = []
    short: list[Shortfall] = []
    lingering: int = 0
    """Objects that were removed from one copy, and that others still hold."""
    evidence_expires: str | None = None
    """When the first certificate expires on which some of its evidence rests."""


class StatusResult(Result, kw_only=True):
    """A finding's status is ``short``, ``overdue``, ``damaged``, ``missing``, ``suspect``,
    ``replace``, ``expiring`` or ``unchecked``."""

    required_copies: int
    collections: list[CollectionStatus] = []


def survey(
    aid: FindingAid, required: int, only: Sequence[Copy] | None = None, sources: Sequence[Copy] = ()
) -> StatusResult:
    """With ``only``, no other copy is shown or counted. What ``sources`` have is to be kept."""
    result = StatusResult(required_copies=required)
    collections: dict[str, CollectionStatus] = {}
    every = aid.copies() if only is None else only
    for copy in every:
        if copy.reformatted:
            copy.alert = loss_by_formatting(aid, copy)
            if not copy.alert:  # it has been made good
                continue
        collection = CollectionStatus(name=copy.collection, id=copy.collection_id)
        collections.setdefault(collection.id, collection).copies.append(_copy(aid, copy))
    result.collections = list(collections.values())
    for collection in result.collections:
        own = [copy for copy in every if copy.collection_id == collection.id]
        _count_copies(aid, collection, required, aid.status.kept_files(own, every, sources))
        result.findings += _findings(collection, required)
        result.findings += _evidence(aid, collection, own)
        result.findings += _short_sets(aid, collection)
        if collection.lingering:
            result.notes.append(
                f"{collection.name}: {count(collection.lingering, 'file')} removed from one "
                "copy but still in others; sirf diff names them, and they are not counted"
            )
    return result


def _copy(aid: FindingAid, copy: Copy) -> CopyStatus:
    plain = ("label", "container_id", "medium", "site", "state", "span_number", "alert", "online")
    verdict, health = aid.trouble.verdict(copy.place), None if copy.reformatted else health_of(copy)
    return CopyStatus(
        **{name: getattr(copy, name) for name in plain},
        **aid.status.totals(copy)._asdict(),
        location=names.from_bytes(copy.location),
        interval_seconds=copy.interval,
        last_trouble=verdict and Finding(copy.label, None, *verdict),
        health=health,
        replace=why_replace(health) if health else None,
        reformatted=bool(copy.reformatted),
    )


def _count_copies(
    aid: FindingAid,
    collection: CollectionStatus,
    required: int,
    files: Iterable[tuple[int, bytes, str, int, int, bool]],
) -> None:
    """Count the copies, in any tracked container, of each object that is meant to be kept.

    Removing an object from one copy disposes of it, unless another retains or holds it. Losing
    it does not, and destroying a copy only retires a medium.
    """
    for copy_id, name, version_id, size, verified, disposed_of in files:
        if disposed_of:
            collection.lingering += 1
            continue
        collection.objects += 1
        collection.bytes += size
        if verified < required:
            number = aid.number(copy_id, name, version_id)
            collection.short.append(Shortfall(names.from_bytes(name), number, version_id, verified))


def _evidence(
    aid: FindingAid, collection: CollectionStatus, copies: Sequence[Copy]
) -> Iterator[Finding]:
    """A copy that is at hand should have each renewal itself. One on a shelf may do without."""
    at_hand = ([c] for c in copies if c.medium != "tape" and c.online is not False)
    first = min(filter(None, map(aid.first_to_expire, (copies, *at_hand))), default=None)
    if first is None:
        return
    end, label = first
    collection.evidence_expires = end or None
    if end < in_days(WARNING_DAYS):
        when = f"{'expired' if end < times.now() else 'expires'} on {end[:10]}"
        when = when if end else "may have expired, as far as a recovered catalog can tell"
        detail = (
            f"the certificate of a time-stamp in {label} {when}; run sirf evidence renew on that "
            "copy, or copy a renewal to it"
        )
        yield Finding(collection.name, None, "expiring", detail)


def _short_sets(aid: FindingAid, collection: CollectionStatus) -> Iterator[Finding]:
    copies = aid.copies(collection_id=collection.id)
    for set_id in dict.fromkeys(copy.span_set for copy in copies if copy.span_set):
        tapes = [copy for copy in copies if copy.span_set == set_id]
        if all(tape.is_emptied for tape in tapes):  # then there is no set to complete
            continue
        if missed := [names.from_bytes(held.name) for held in aid.missed(tapes)]:
            advice = "copy the rest to it"
            if tapes[0].volume:
                advice = f"load a blank tape and run sirf copy {span_options(set_id)}"
            if destroyed := [tape.label for tape in tapes if tape.is_destroyed]:
                advice = f"with {some_of(destroyed)} destroyed, {advice}"
            detail = (
                f"the set is short of {count(len(missed), 'file')} ({some_of(missed)}); {advice}, "
                "or track any other tapes that it has"
            )
            yield Finding(some_of([copy.label for copy in tapes]), None, "short", detail)


def _findings(collection: CollectionStatus, required: int) -> list[Finding]:
    found = []
    for copy in collection.copies:
        if copy.alert:
            found.append(Finding(copy.label, None, "suspect", copy.alert))
        if copy.reformatted:
            continue
        if copy.replace:
            detail = f"copy it to a new cartridge, since {copy.replace}"
            found.append(Finding(copy.label, None, "replace", detail))
        for what, number in (("damaged", copy.damaged), ("missing", copy.missing)):
            if number:
                found.append(Finding(copy.label, None, what, f"{count(number, 'file')} {what}"))
        if copy.last_trouble:
            found.append(copy.last_trouble)
        if copy.overdue:
            detail = f"{count(copy.overdue, 'file')} overdue for a check"
            found.append(Finding(copy.label, None, "overdue", detail))
    if collection.short:
        wanted = count(required, "verified copy", "verified copies")
        detail = f"{count(len(collection.short), 'file')} with fewer than {wanted}"
        found.append(Finding(collection.name, None, "short", detail))
    return found
