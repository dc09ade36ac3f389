"""Hashing single objects before a decision: is this one good, and what else has its bytes?"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress

from sirf_core import digests
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.objects import Fetcher, Place, check, matching
from sirf_core.container.rereading import Rereader, rereads
from sirf_core.errors import (
    Damaged,
    NotFound,
    Refused,
)
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.store import Store
from sirf_core.streams import drain


def matches(
    store: Store, entries: Iterable[Entry], places: Iterable[Place]
) -> Iterator[tuple[Entry, Place]]:
    """Yield each entry with every other place that has its bytes."""
    by_size: dict[int | None, list[Entry]] = {}
    for entry in entries:
        if entry.size is not None and digests.usable(entry.digests):
            by_size.setdefault(entry.size, []).append(entry)
    with closing(Fetcher(store, fresh=True)) as fetcher:
        for place in places if by_size else ():
            with suppress(NotFound, Damaged, Refused, Problem):
                size = store.stat(place.key).size if place.size is None else place.size
                candidates = by_size.get(size, [])
                if not size:  # any empty object would match
                    candidates = [
                        e for e in candidates if layout.key_for(e.version_id) == place.name
                    ]
                if not candidates:
                    continue
                algorithms = {name for e in candidates for name in digests.usable(e.digests)}
                for number in range(1 + rereads(store, size)):
                    source = fetcher.open(place.holding(candidates[0]), number > 0)
                    drain(found := digests.HashingReader(source, algorithms))
                    if same := [e for e in candidates if _agrees(e, found.digests)]:
                        break
                for entry in same:
                    if (entry.key, entry.offset) != (place.key, place.offset):
                        yield entry, place


def _agrees(entry: Entry, found: Mapping[str, str]) -> bool:
    return all(found[name] == entry.digests[name] for name in digests.usable(entry.digests))


def examine(container: Container, entry: Entry) -> Finding | None:
    """Hash one entry's bytes from the medium now, and say what is wrong if no read is good.

    The container is told of a bad replica, and the caller decides what to make of the rest.
    """
    store, algorithms = container.store, digests.usable(entry.digests)
    rereader = Rereader(store)
    with closing(Fetcher(store, fresh=True)) as fetcher:

        def read(again: bool) -> None:
            source = fetcher.open(entry, again)
            check(source, entry.size, algorithms, matching(entry), lambda _: None)

        try:
            rereader.insist(entry, read)
        except Problem as problem:
            return problem.finding(entry)
    container.notice(rereader.bad_replicas)
    return None
