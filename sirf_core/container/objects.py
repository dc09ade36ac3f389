"""Reading and writing the bytes of entries, hashed on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple, Protocol, Self

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import layout
from sirf_core.container.rereading import Rereader, rereads
from sirf_core.errors import (
    Damaged,
    NotFound,
    Offline,
    Refused,
    Restoring,
    SirfError,
    Transient,
    Unreachable,
)
from sirf_core.model import names, times
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.store import CHUNK, Readable, Reader, Store, chunks
from sirf_core.streams import SMALL, drain, read_up_to

_SILENT_IN_A_ROW = 3

Advance = Callable[[int], None]
Accept = Callable[[int, dict[str, str]], None]


class Cold(NamedTuple):
    """A stored object that is offline."""

    key: str
    under_way: bool
    """It is being restored."""


OFFLINE = "offline: it must be restored before it can be read"
RESTORING = "offline: it is being restored"


class Archived(Problem):
    """The object must be restored before it can be read."""

    def __init__(self, under_way: bool) -> None:
        super().__init__("unchecked", RESTORING if under_way else OFFLINE)
        self.args, self.under_way = (under_way,), under_way


class Fetcher:
    """Reads entries' bytes one after another. Neighbours in a pack share one transfer.

    Trouble with one object raises ``Problem``. Trouble with the whole store comes out as it is.
    """

    def __init__(self, store: Store, entries: Iterable[Entry] = (), *, fresh: bool = False) -> None:
        self._store, self._fresh = store, fresh
        self._pack_ends: dict[str, int] = {}
        small = []
        for entry in entries:
            if entry.offset is not None:
                end = entry.offset + (entry.size or 0)
                self._pack_ends[entry.key] = max(end, self._pack_ends.get(entry.key, 0))
            elif 0 < (entry.size or 0) <= CHUNK:
                small.append(entry.key)
        # A disk gives many small objects much sooner if it is asked for them all at once.
        self._under_way = set(store.read_ahead(small, fresh=fresh) if len(small) > 1 else ())
        self._reader: Reader | None = None
        self._pack: str | None = None
        self._at = self._end = 0
        self._left: int | None = None
        self._silent = 0
        self._offline: tuple[str, bool] | None = None
        self.transferred = 0

    def open(self, entry: Entry, again: bool = False) -> Self:
        """Move to an entry. Reading then gives its bytes, ``again`` from the newest replica."""
        key = entry.key
        if self._offline and self._offline[0] == key:  # a pack is asked for only once
            raise Archived(self._offline[1])
        try:
            if entry.offset is None:
                self.close()
                fresh = again or (self._fresh and key not in self._under_way)
                self._under_way.discard(key)
                if entry.role == "pack" and entry.size and self._store.capabilities.replicas > 1:
                    self._reader = _InTwoRanges(self._store, key, entry.size - 1, fresh)
                else:
                    self._reader = self._store.open(key, fresh=fresh)
            else:
                self._seek_in_pack(key, entry.offset, entry.size or 0, again)
        except (NotFound, Damaged, Unreachable, Refused) as error:
            if isinstance(error, Offline):
                self._offline = key, isinstance(error, Restoring)
            raise self._problem(error) from error
        return self

    def _seek_in_pack(self, key: str, offset: int, size: int, again: bool) -> None:
        if again:
            self.close()
        if offset < 0 or size < 0 or offset + size >= 1 << 62:
            raise Damaged("its place in its pack is impossible")
        if key == self._pack and 0 <= offset - self._at <= CHUNK and offset + size <= self._end:
            self._left = offset - self._at
            drain(self)
        else:
            self.close()
            self._at, self._end = offset, max(offset + size, self._pack_ends.get(key, 0))
            self._reader = self._store.open(
                key, offset=offset, length=self._end - offset, fresh=self._fresh or again
            )
            self._pack = key
        self._left = size

    def read(self, size: int, /) -> bytes:
        assert self._reader is not None
        if self._left == 0:
            return b""
        try:
            data = self._reader.read(size if self._left is None else min(size, self._left))
        except (NotFound, Damaged, Unreachable, Refused) as error:
            raise self._problem(error) from error
        self.transferred += len(data)
        if not data or len(data) == self._left:
            self._silent = 0
        if self._left is not None:
            self._at += len(data)
            self._left -= len(data)
        return data

    def _problem(self, error: SirfError) -> Problem:
        self.close()
        if isinstance(error, Unreachable) and not isinstance(error, Offline):
            self._silent += 1
            if isinstance(error, Transient) or not self._answers():
                raise error
        return problem_for(error)

    def _answers(self) -> bool:
        """Say whether the store still gives out other objects, so that one alone is to blame."""
        if self._silent >= _SILENT_IN_A_ROW:
            return False
        try:
            with closing(self._store.open(layout.MAGIC, fresh=True)) as reader:
                return bool(reader.read(1))
        except SirfError:
            return False

    def close(self) -> None:
        reader, self._reader, self._pack, self._left = self._reader, None, None, None
        if reader is not None:
            reader.close()


class _InTwoRanges:
    """Reads a pack so that the server does not judge it.

    Swift sets aside a replica that it finds bad while sending all of it, good members and all.
    """

    def __init__(self, store: Store, key: str, split: int, fresh: bool) -> None:
        self._reader = store.open(key, length=split, fresh=fresh)
        self._rest = [partial(store.open, key, offset=split, fresh=fresh)]

    def read(self, size: int, /) -> bytes:
        if not (data := self._reader.read(size)) and self._rest:
            self._reader.close()
            self._reader = self._rest.pop()()
            return self._reader.read(size)
        return data

    def close(self) -> None:
        self._reader.close()


def with_size(store: Store, entry: Entry) -> Entry:
    """Return an entry with its size, which other software's catalogs do not give."""
    if entry.size is None and entry.has_bytes:
        with suppress(NotFound, Damaged, Refused):
            return replace(entry, size=store.stat(entry.key).size)
    return entry


def problem_for(error: SirfError) -> Problem:
    if isinstance(error, NotFound):
        return Problem("missing", f"the stored object is gone ({error})")
    if isinstance(error, Offline):
        return Archived(isinstance(error, Restoring))
    return Problem("damaged" if isinstance(error, Damaged) else "unchecked", str(error))


def matching(entry: Entry) -> Accept:
    """Return the test that bytes are those of an entry."""

    def accept(size: int, found: Mapping[str, str]) -> None:
        try:
            digests.compare(size, found, entry.size, entry.digests)
        except Damaged as error:
            raise Problem("damaged", str(error)) from error

    return accept


def hashed(
    source: Readable, size: int | None, algorithms: Sequence[str], accept: Accept, advance: Advance
) -> bytes | digests.HashingReader:
    """Return a small object's accepted bytes, or a stream that is accepted before its end."""
    if size is None or not 0 <= size <= SMALL:
        return digests.HashingReader(source, algorithms, accept, advance)
    data = read_up_to(source, size + 1)
    length = len(data)
    while length > size and (more := source.read(CHUNK)):
        length += len(more)
    advance(length)
    accept(length, digests.digest(data, algorithms))
    if length > size:
        raise Problem("failed", f"it has {length} bytes, not the {size} that were expected")
    return data


def check(
    source: Readable, size: int | None, algorithms: Sequence[str], accept: Accept, advance: Advance
) -> None:
    """Hash a stream to its end."""
    data = hashed(source, size, algorithms, accept, advance)
    if not isinstance(data, bytes):
        drain(data)


class Sink(Protocol):
    """Where a batch of objects goes: each to its own key, or all into a pack."""

    def put(self, entry: Entry, data: bytes | Readable) -> None:
        """Store an entry's bytes, and note in the entry where they are."""

    def finish(self) -> list[Entry]:
        """Return the entries whose bytes are now in the store."""


class LooseSink:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._done: list[Entry] = []

    def put(self, entry: Entry, data: bytes | Readable) -> None:
        before = metadata_for(self._store, entry)
        # A server keeps what is put atomically at hand, even where files go offline.
        atomic = (
            entry.role in ("log", "provenance", "manifest") and not self._store.capabilities.local
        )
        self._store.put(entry.key, data, size=entry.size, metadata=before, atomic=atomic)
        # The digests of a stream are known only now.
        if not isinstance(data, bytes) and self._store.capabilities.object_metadata:
            after = metadata_for(self._store, entry)
            if after and after != before:
                self._store.set_metadata(entry.key, after)
        self._done.append(entry)

    def finish(self) -> list[Entry]:
        return self._done


def metadata_for(store: Store, entry: Entry) -> dict[str, str] | None:
    """Return what lets an object be recognised without the catalog, most important first."""
    # A remote store that cannot change metadata may still keep what comes with the bytes.
    if store.capabilities.local and not store.capabilities.object_metadata:
        return None
    encode = names.percent_encode
    items = {
        "sirf-version-id": encode(entry.version_id),
        **{f"{name}sum": encode(entry.digests[name]) for name in digests.usable(entry.digests)},
        "sirf-logical-id": encode(entry.logical_id),
        "sirf-size": entry.size,
        "sirf-name": encode(entry.name),
        "sirf-parent-id": entry.parent_id and encode(entry.parent_id),
        "sirf-version": entry.version,
        "sirf-mtime-ns": entry.mtime_ns,
        "sirf-mode": None if entry.mode is None else f"{entry.mode:04o}",
        "sirf-role": None if entry.role == "content" else entry.role,
    }
    return {name: str(value) for name, value in items.items() if value is not None}


def unplaced(entry: Entry, commit: int, moves: int = 0) -> Entry:
    """Return an entry as it is once its bytes are stored under its own key, for a commit."""
    key = layout.key_for(entry.version_id)
    return replace(
        entry,
        stored_as=key if entry.has_bytes and key != entry.version_id else None,
        offset=None,
        moves=moves,
        checked=times.now(),
        checked_in=commit,
        condition=entry.condition if entry.removed else None,
    )


class Place(NamedTuple):
    """Where some bytes are: a whole stored object, or a member of a pack."""

    key: str
    name: str
    """The key that they would have on their own."""
    offset: int | None = None
    size: int | None = None

    def holding(self, entry: Entry) -> Entry:
        stored_as = None if self.key == entry.version_id else self.key
        return replace(entry, stored_as=stored_as, offset=self.offset)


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


def examine(store: Store, entry: Entry) -> Finding | None:
    """Hash one entry's bytes from the medium now, and say what is wrong if no read is good."""
    algorithms = digests.usable(entry.digests)
    with closing(Fetcher(store, fresh=True)) as fetcher:

        def read(again: bool) -> None:
            source = fetcher.open(entry, again)
            check(source, entry.size, algorithms, matching(entry), lambda _: None)

        try:
            Rereader(store).insist(entry, read)
        except Problem as problem:
            return problem.finding(entry)
    return None


def checked_bytes(store: Store, entry: Entry, tell: Callable[[Finding], None]) -> Iterator[bytes]:
    """Yield an entry's bytes. Any trouble is told, and raised before the last piece."""
    algorithms, rereader = digests.usable(entry.digests), Rereader(store)
    with closing(Fetcher(store)) as fetcher:

        def read(again: bool) -> bytes | Readable:
            source = fetcher.open(entry, again)
            return hashed(source, entry.size, algorithms, matching(entry), lambda _: None)

        try:
            # What has been given out cannot be taken back, so only a small file is read again.
            data = rereader.insist(entry, read)
            for finding in rereader.bad_replicas:
                tell(finding)
            yield from chunks(data)
        except Problem as problem:
            tell(problem.finding(entry))
            if problem.status != "unchecked":
                advice = "sirf repair mends it from another copy"
                if store.capabilities.replicas > 1:
                    advice = f"if only one replica is bad, sirf get finds another; {advice}"
                raise Damaged(f"{entry.name} is {problem.status}: {problem}; {advice}") from problem
            if isinstance(problem, Archived):
                advice = (
                    f"sirf get {'--wait waits' if problem.under_way else '--restore asks'} for it"
                )
                raise Offline(f"{entry.name} is {problem}; {advice}") from problem
            raise Unreachable(f"{entry.name} cannot be read: {problem}") from problem
