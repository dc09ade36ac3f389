"""Where the bytes of entries are, and reading them, hashed on the way."""

from __future__ import annotations

import io
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import NamedTuple, Self

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import layout
from sirf_core.container.cold import Archived, Cold
from sirf_core.container.rereading import Rereader
from sirf_core.container.sparing import is_worth_sparing, open_sparingly
from sirf_core.errors import (
    Damaged,
    NotFound,
    Offline,
    Refused,
    SirfError,
    Transient,
    Unreachable,
)
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.store import CHUNK, Readable, Reader, Store, chunks
from sirf_core.streams import SMALL, drain, read_up_to

_SILENT_IN_A_ROW = 3

Advance = Callable[[int], None]
Accept = Callable[[int, dict[str, str]], None]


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
        self._key = ""
        self._pack: str | None = None
        self._at = self._end = 0
        self._left: int | None = None
        self._silent = 0
        self._offline: Cold | None = None
        self.transferred = 0

    def open(self, entry: Entry, again: bool = False) -> Self:
        """Move to an entry. Reading then gives its bytes, ``again`` from the newest replica."""
        key = self._key = entry.key
        try:
            return self._open(entry, key, again)
        except Archived:
            if entry.size != 0 or self._fresh:
                raise
        self._reader, self._left = io.BytesIO(), 0  # only a check needs an empty file restored
        return self

    def _open(self, entry: Entry, key: str, again: bool) -> Self:
        if self._offline and self._offline.key == key:  # a pack is asked for only once
            raise Archived(self._offline)
        try:
            if entry.offset is None:
                self.close()
                fresh = again or (self._fresh and key not in self._under_way)
                self._under_way.discard(key)
                if is_worth_sparing(self._store, entry):
                    self._reader = open_sparingly(self._store, key, fresh=fresh)
                else:
                    self._reader = self._store.open(key, fresh=fresh)
            else:
                self._seek_in_pack(key, entry.offset, entry.size or 0, again)
        except (NotFound, Damaged, Unreachable, Refused) as error:
            raise self._problem(error) from error
        return self

    def _seek_in_pack(self, key: str, offset: int, size: int, again: bool) -> None:
        if again:
            self.close()
        if offset < 0 or size < 0 or offset + size >= 1 << 62:
            raise Damaged("its place in its pack is impossible")
        if key == self._pack and 0 <= offset - self._at <= CHUNK and offset + size <= self._end:
            self._left = offset - self._at
            with suppress(Problem):  # a bad spot on the way says nothing of this member
                drain(self)
        else:
            self.close()
        if self._reader is None:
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
        problem = problem_for(error, self._key)
        if isinstance(problem, Archived):
            self._offline = problem.cold
        return problem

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


def with_size(store: Store, entry: Entry) -> Entry:
    """Return an entry with its size, which other software's catalogs do not give."""
    if entry.size is None and entry.has_bytes:
        with suppress(NotFound, Damaged, Refused):
            return replace(entry, size=store.stat(entry.key).size)
    return entry


def problem_for(error: SirfError, key: str) -> Problem:
    if isinstance(error, NotFound):
        return Problem("missing", f"the stored object is gone ({error})")
    if isinstance(error, Offline):
        return Archived(Cold.of(key, error))
    return Problem("damaged" if isinstance(error, Damaged) else "unchecked", str(error))


def matching(entry: Entry) -> Accept:
    """Return the test that bytes are those of an entry."""

    def accept(size: int, found: Mapping[str, str]) -> None:
        # Whoever took these bytes for good would give them a digest, and so pass them for ever.
        if entry.condition in ("damaged", "lost") and entry.revision < 0 and not entry.digests:
            raise Problem("damaged", "it was found damaged when its digest was lost")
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
                logging.getLogger("sirf").warning("%s: %s", finding.name, finding.detail)
            yield from chunks(data)
        except Problem as problem:
            tell(problem.finding(entry))
            if problem.status != "unchecked":
                advice = "sirf repair mends it from parity or another copy"
                if store.capabilities.replicas > 1:
                    advice = f"if only one replica is bad, sirf get finds another; {advice}"
                raise Damaged(f"{entry.name} is {problem.status}: {problem}; {advice}") from problem
            if isinstance(problem, Archived):
                how = "--wait waits" if problem.cold.under_way else "--restore asks"
                raise Offline(f"{entry.name} is {problem}; sirf get {how} for it") from problem
            raise Unreachable(f"{entry.name} cannot be read: {problem}") from problem
