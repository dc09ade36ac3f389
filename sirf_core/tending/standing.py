"""How a collection stands after its turn, by the finding aid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta

from sirf_core.aid.cartridges import loss_by_formatting
from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.rows import Copy, span_options
from sirf_core.aid.status import CollectionStatus, survey
from sirf_core.config.values import Collection
from sirf_core.model import names
from sirf_core.model.counts import Counts
from sirf_core.results import VerifyResult
from sirf_core.tending.members import Member, Presence
from sirf_core.tending.outcome import Trouble
from sirf_core.transfer.plan import CopyResult
from sirf_core.units import count, format_size, some_of

Rows = Mapping[Member, Sequence[Copy]]
"""What the finding aid knows of each member. The source comes first."""
_CENTURY = 100 * 365 * 86400


def judge(
    collection: Collection, members: Sequence[Member], found: Sequence[Trouble], *, dry_run: bool
) -> tuple[CollectionStatus | None, list[Trouble]]:
    """Return the status, and those of its findings that the run has not ``found`` already.

    Unless the configuration says otherwise, each file needs a copy in every member that was
    worked on. One that is away is either no trouble, or has a finding of its own.
    """
    rows = {member: member.tapes() for member in members}
    troubled = {f.location for f in found}
    findings = [
        Trouble(f"@{member.name}", None, status, detail, collection.name, member.name)
        for member in members
        if member.presence is Presence.SHELVED
        for status, detail in _why_wanted(member, rows[member])
    ]
    own = [row for some in rows.values() for row in some]
    if dry_run or not own:
        return None, findings
    here, source = sum(member.presence is Presence.HERE for member in members), members[0]
    with open_aid() as aid:
        result = survey(aid, collection.required or max(here, 1), own, rows[source])
    # A copy that was joined to the source by hand keeps the name of its own collection.
    status = next(c for c in result.collections if c.id == own[0].collection_id)
    status.copies = [copy for each in result.collections for copy in each.copies]
    if status.short or not collection.required:
        findings += _removals(collection, rows, {item.name for item in status.short})
    findings += _full_on_the_shelf(collection, rows)
    owners = {row.label: member for member, some in rows.items() for row in some}
    for finding in result.findings:
        name, detail, member = finding.name, finding.detail, owners.get(finding.name)
        if finding.status == "expiring":
            name, member = collection.name, None
            if collection.tsa:
                detail += f", or give {collection.tsa.key} an authority that lasts longer"
        elif finding.status == "short":
            member = None
            if name in (each.name for each in result.collections):
                if name != status.name or ((found or findings) and not collection.required):
                    continue
                name, examples = collection.name, some_of([item.name for item in status.short], 3)
                detail += f" ({examples})"
        elif member:
            is_explained = member.name in troubled or member.presence is Presence.SHELVED
            if is_explained and finding.status != "replace":
                continue
            name = f"@{member.name}"
            if finding.status == "overdue":
                detail += "; give it a larger budget or a longer interval"
        where = member.name if member else None
        findings.append(Trouble(name, None, finding.status, detail, collection.name, where))
    status.name = collection.name
    return status, findings


def _removals(collection: Collection, rows: Rows, short: set[str]) -> Iterator[Trouble]:
    """``copy`` never brings back what was removed from its destination, so a person must."""
    (source, at_source), *copies = rows.items()
    origin, elsewhere = f"@{source.name}", [row for _, tapes in copies for row in tapes]
    for member, tapes in copies:
        if gone := _removed([tape for tape in tapes if not tape.is_emptied], at_source):
            here = f"@{member.name}"
            detail = (
                f"{count(len(gone), 'file')} removed here, but not from {origin} "
                f"({some_of(gone, 3)}); run sirf reinstate {here} NAME --from {origin}, or remove "
                "them there too"
            )
            yield Trouble(here, None, "short", detail, collection.name, member.name)
    gone = [name for name in _removed(at_source, elsewhere) if name in short]
    if gone and source.presence is not Presence.STOPPED:
        detail = (
            f"{count(len(gone), 'file')} removed here, but held, retained or once reinstated in a "
            f"copy ({some_of(gone, 3)}); run sirf rm on that copy, or sirf reinstate {origin}"
        )
        yield Trouble(origin, None, "short", detail, collection.name, source.name)


def _removed(tapes: Sequence[Copy], others: Sequence[Copy]) -> list[str]:
    with open_aid() as aid:
        return [names.from_bytes(name) for name in aid.removed_from(tapes, others)]


def _full_on_the_shelf(collection: Collection, rows: Rows) -> Iterator[Trouble]:
    """New files may wait for a shelved tape, but not for one that they will never fit on."""
    (_, at_source), *copies = rows.items()
    for member, tapes in copies if at_source else ():
        if member.presence is Presence.SHELVED and member.seen and member.seen.is_full and tapes:
            with open_aid() as aid:
                left = aid.only_on(at_source[0], tapes)
            member.seen.is_full = bool(left)
            if left:
                detail = when_full(collection, member, count(left, "file"), tapes[0].span_set)
                yield Trouble(
                    f"@{member.name}", None, "short", detail, collection.name, member.name
                )


def when_full(collection: Collection, member: Member, left: str, span_set: str | None) -> str:
    advice = "make room for them"
    if member.is_tape:
        span = f"sirf copy @{collection.source.name} @{member.name} {span_options(span_set)}"
        advice = f"load a blank tape, and run {span}"
        if not span_set:
            advice = (
                f"to begin a set of tapes in its place, run sirf untrack @{member.name}, and then "
                f"{span} with one blank tape after another"
            )
    return f"it is full, with {left} still to copy; {advice}"


def outsiders(members: Sequence[Member]) -> Iterator[str]:
    """Yield a note for each tracked copy of the collection that the configuration leaves out."""
    own = [row for member in members for row in member.tapes()]
    with open_aid() as aid:
        every = aid.copies(collection_id=own[0].collection_id, reformatted=0) if own else []
    for copy in every:
        if not any(
            copy.id == row.id or (row.span_set and row.span_set == copy.span_set) for row in own
        ):
            which = copy.label if copy.volume else names.from_bytes(copy.location)
            yield (
                f"{which} is not in the configuration, so it is neither tended nor counted; enter "
                f"it there, or if it is gone for good, run sirf untrack {which}"
            )


def _why_wanted(member: Member, tapes: Sequence[Copy]) -> Iterator[tuple[str, str]]:
    """Yield a status and a request for each shelved tape that should be fetched."""
    if member.stray:
        what = f"the tape {member.stray} is in its drive and has this collection, but is not"
        if tapes and tapes[0].span_set:
            yield "suspect", f"{what} known to be of its set; track it, or unload it"
        else:
            advice = f"run sirf untrack @{member.name}; if not, unload or track it"
            yield "suspect", f"{what} its tape. If it should be, {advice}"
    if not tapes:
        what = "its tape is not loaded, and no longer counts as a copy; load it, or if it is gone"
        if (row := member.row()) and row.reformatted:
            what = f"its tape {row.label} was formatted again; if the files on it are gone"
        yield "missing", f"{what} for good, run sirf untrack @{member.name}"
    if tapes and tapes[0].span_set:
        with open_aid() as aid:
            erased = aid.copies(span_set=tapes[0].span_set, reformatted=1)
            losses = [(tape.label, loss_by_formatting(aid, tape)) for tape in erased]
        for label, loss in losses:
            if loss:
                yield "missing", f"the tape {label} no longer counts, and {loss}"
    for tape in tapes:
        with open_aid() as aid:
            totals, verdict = aid.status.totals(tape), aid.trouble.verdict(tape.place)
        kept = f" from {tape.site}" if tape.site else ""
        request = f"fetch the tape {tape.label}{kept} and load it"
        if tape.is_destroyed:
            yield "failed", member.advice_when_destroyed
        elif tape.alert:
            yield "suspect", f"{request}, since {tape.alert}"
        elif hurt := totals.damaged + totals.missing:
            yield "damaged", f"{request}, to have {count(hurt, 'file')} mended"
        elif verdict:
            yield verdict[0], f"{request}, since {verdict[1]}"
        elif totals.overdue:
            yield "overdue", f"{request}, since its check is due"


def on_the_shelf(member: Member) -> str:
    tapes = member.tapes()
    with open_aid() as aid:
        due = min(filter(None, (_due(aid, tape) for tape in tapes)), default=None)
    return "on the shelf" + (f"; its check is due on {due}" if due else "")


def _due(aid: FindingAid, tape: Copy) -> str | None:
    if not (oldest := aid.status.totals(tape).oldest_check):
        return None
    moment = datetime.fromisoformat(oldest) + timedelta(seconds=min(tape.interval, _CENTURY))
    return moment.date().isoformat()


def carried(result: CopyResult) -> str:
    new = Counts(result.files, result.folders, result.links)
    parts = [f"{new} ({format_size(result.bytes_stored)})"] if new else []
    for number, noun in ((result.moved, "new name"), (result.updated, "changed description")):
        if number:
            parts.append(count(number, noun))
    if result.stamps:
        parts.append(count(result.stamps, "time-stamp"))
    if result.mended:
        parts.append(f"good bytes for {count(result.mended, 'file')}")
    return ", ".join(parts) or "no files"


def checked(result: VerifyResult) -> str:
    more = {
        "damaged": result.damaged,
        "missing": result.missing,
        "not checked": result.unchecked,
        "left to later runs": result.deferred,
    }
    parts = [f"{number:,} {what}" for what, number in more.items() if number]
    return ", ".join([f"{count(result.ok, 'file')} ok", *parts])
