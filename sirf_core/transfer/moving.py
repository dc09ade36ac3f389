"""Moving objects between stores: checked in flight, and read back before they are committed."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from sirf_core import digests, spill
from sirf_core.container import erasure, objects
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.rereading import Rereader
from sirf_core.container.sharing import is_same_file, placed_with
from sirf_core.container.sinks import Sink
from sirf_core.container.writer import Writer
from sirf_core.execution import batches
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Outcome, Workers
from sirf_core.fixity.hashing import Method, Unit, check_batch, entries_in, unit_size
from sirf_core.model.entry import Entry
from sirf_core.results import Finding
from sirf_core.store import Store

Move = tuple[Entry, Entry]
"""Where the bytes are in the source, and the entry that they are to have in the destination."""

destined = itemgetter(1)


def move_batch(source: Store, store: Store, pack: bool, batch: list[Move], meter: Meter) -> Outcome:
    rereader = Rereader(source)
    outcome = Outcome(bad_replicas=rereader.bad_replicas)
    with closing(objects.Fetcher(source, (theirs for theirs, _ in batch))) as fetcher:

        def send(sink: Sink, move: Move) -> None:
            theirs, entry = move
            compare = objects.matching(entry if entry.digests else theirs)
            # An object that came without a digest gets one, so that the copy can be checked.
            algorithms = digests.usable(entry.digests) or [digests.DEFAULT]

            def accept(size: int, found: dict[str, str]) -> None:
                compare(size, found)
                entry.size, entry.digests = size, entry.digests | found

            def transfer(again: bool) -> None:
                stream = fetcher.open(theirs, again)
                data = objects.hashed(stream, entry.size, algorithms, accept, meter.advance)
                sink.put(entry, data)

            rereader.insist(theirs, transfer)

        batches.store_each(store, batch, destined, send, outcome, pack=pack)
    return outcome


class ReadBack(Struct, kw_only=True):
    intact: EntryMap
    findings: list[Finding] = []
    agents: set[str] = set()
    transferred: int = 0
    offline: int = 0
    """Entries in ``intact`` that went straight to storage which cannot be read back."""


def read_back(
    writer: Writer, workers: Workers, written: EntryMap, progress: OnProgress | None = None
) -> ReadBack:
    """Read what was written from the medium itself, in a pass of its own."""
    result = ReadBack(intact=EntryMap())
    if not written:
        return result
    writer.barrier()
    members: dict[str, array[int]] = defaultdict(spill.numbers)
    whole, size = spill.numbers(), 0
    for number, entry in written.numbered():
        if entry.offset is None:
            whole.append(number)
            size += entry.size or 0
        else:
            members[entry.key].append(number)
    units: Iterable[Unit] = (
        (entry, list(map(written.at, members.get(entry.version_id, ()))))
        for entry in map(written.at, in_reading_order(writer.store, written, whole))
    )
    good = spill.Marks[str](written.ids)
    offline: set[str] = set()
    reasons: dict[str | None, Finding] = {}
    for _, checked in workers.map(
        partial(check_batch, writer.store, Method()),
        workers.batches(units, unit_size),
        Meter(progress, "reading back", size, len(whole)),
        unit_size,
        entries_in,
    ):
        if checked.error:
            raise checked.error
        good.update(checked.good)
        offline.update(checked.offline)
        reasons.update((finding.version_id, finding) for finding in checked.findings)
        result.agents |= checked.agents
        result.transferred += checked.transferred
    for number, entry in written.numbered():
        reason = reasons.get(entry.version_id)
        # A member is only as good as its pack, which would otherwise stay damaged for ever.
        if good.has(number) and (entry.offset is None or entry.key in good):
            result.intact.put(entry)
        elif entry.version_id in offline:
            result.intact.put(replace(entry, checked=None, checked_in=0))
            result.offline += entry.role != "pack"
        elif entry.role != "pack":
            status, why = (
                (reason.status, reason.detail) if reason else ("damaged", "its pack is bad")
            )
            detail = f"the new copy failed its read-back: {why}"
            result.findings.append(Finding(entry.name, entry.version_id, status, detail))
    return result


class Moved(NamedTuple):
    intact: EntryMap
    unread: list[Finding]
    """What the source could not give."""
    unwritten: list[Finding]
    """What did not read back."""
    bad_replicas: list[Finding]


def move_now(writer: Writer, source: Store, moves: Iterable[Move], *, pack: bool) -> Moved:
    """Move objects one at a time, and read them back. A moved file's bytes go only once."""
    written, findings, bad_replicas = EntryMap(), list[Finding](), list[Finding]()
    followers: dict[str, list[Entry]] = defaultdict(list)
    moves = _without_repeats(moves, followers)
    with Workers([writer.container], 0, 0, jobs=1) as workers:
        for batch in batches.batched(workers, moves, destined, pack=pack):
            outcome = move_batch(source, writer.store, pack, batch, Meter())
            findings += outcome.findings
            bad_replicas += outcome.bad_replicas
            for entry in outcome.entries:
                written.put(entry)
            if outcome.error:
                raise outcome.error
        back = read_back(writer, workers, written)
    unread = EntryMap(entry for entry in back.intact if entry.checked is None)
    if unread:
        erasure.take_back(writer, unread)
    for entry in unread:
        back.intact.ids.remove(entry.version_id)
        if entry.role != "pack":
            detail = "it went offline as stored, so it cannot be read back; drop storage_class"
            back.findings.append(Finding(entry.name, entry.version_id, "unchecked", detail))
    for some in (findings, back.findings, bad_replicas):
        some += [
            replace(finding, name=entry.name, version_id=entry.version_id)
            for finding in some
            for entry in followers.get(finding.version_id or "", ())
        ]
    for key in followers.keys() & back.intact.ids:
        holder = back.intact[key]
        for entry in followers[key]:
            # Its new place must overrule the old one, even where it was to be mended in place.
            moves_made = entry.moves + (entry.place != holder.place)
            back.intact.put(placed_with(replace(entry, moves=moves_made), holder))
    return Moved(back.intact, findings, back.findings, bad_replicas)


def _without_repeats(moves: Iterable[Move], followers: dict[str, list[Entry]]) -> Iterator[Move]:
    """Leave out what is the same file as the one before it, from the same place."""
    last: Move | None = None
    for theirs, entry in moves:
        is_moved = last and (last[1].moved_from or entry.moved_from)
        if last and is_moved and last[0].place == theirs.place and is_same_file(last[1], entry):
            followers[last[1].version_id].append(entry)
        else:
            yield (last := (theirs, entry))
