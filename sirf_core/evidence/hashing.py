"""Reading stored objects for digests that their entries do not have."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial

from sirf_core import digests
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.objects import Fetcher, matching
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.rereading import Rereader
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.streams import drain

_AT_ONCE = 250


def digests_of(
    container: Container,
    entries: EntryMap,
    algorithms: Sequence[str],
    findings: list[Finding],
    progress: OnProgress | None = None,
) -> Iterator[tuple[Entry, dict[str, str]]]:
    """Yield each entry whose bytes are still its own, with their digests. Others are findings."""
    store, rereader = container.store, Rereader(container.store)
    meter = Meter(progress, "hashing", sum(e.size or 0 for e in entries), len(entries))

    def read(fetcher: Fetcher, entry: Entry, again: bool) -> dict[str, str]:
        wanted = {*algorithms, *digests.usable(entry.digests)}
        source = fetcher.open(entry, again)
        drain(hashing := digests.HashingReader(source, wanted, matching(entry), meter.advance))
        return hashing.digests

    order = in_reading_order(store, entries)
    for start in range(0, len(order), _AT_ONCE):
        batch = [entries.at(number) for number in order[start : start + _AT_ONCE]]
        with closing(Fetcher(store, batch)) as fetcher:
            for entry in batch:
                try:
                    found = rereader.insist(entry, partial(read, fetcher, entry))
                except Problem as problem:
                    findings.append(problem.finding(entry))
                    container.notice(findings[-1:])
                else:
                    yield entry, found
                meter.advance(0, 1)
    findings += rereader.bad_replicas
    container.notice(rereader.bad_replicas)
