"""The sums: the size and SHA-256 of each object as it is stored, which anyone can read and check.

They are lines in files that are never changed. Each line has the number of the file in which it
first stood, so files can be joined in any order, and by several writers at once. A file begins with
the numbers that it stands for, so that the loss of one shows.
"""

from __future__ import annotations

import hashlib
import heapq
import logging
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from enum import Enum
from itertools import chain, groupby
from typing import IO, NamedTuple

from sirf_core.container import layout
from sirf_core.container.rereading import rereads
from sirf_core.digests import hash_stream
from sirf_core.errors import Damaged, Full, NotFound, Offline, Refused
from sirf_core.model.identifiers import GENERATED
from sirf_core.store import Store
from sirf_core.store.retry import retry
from sirf_core.streams import SMALL, scratch_file, spool

_FILE = re.compile(r"sums/([0-9]{8,18})-([0-9]{1,18})-([0-9a-f]{64})\.txt")
_LINE = re.compile(
    rb"([!-~]+) ([0-9]{1,18}) (changing|bad|gone|stored ([0-9]{1,18}) ([0-9a-f]{64}))\n"
)
_JOIN_AT = 16
_MOST_WAITING = 50_000
_KEPT = 4
"""How many sums of one key count. Writers that race may note theirs in another order."""


class Mark(Enum):
    """Of two lines with one number, the one that comes later here is the later."""

    CHANGING = "changing"
    """It is about to be replaced, and its new sum is yet to follow."""
    BAD = "bad"
    """It is needed, but was damaged or missing when its lost sum was to be made again."""
    STORED = "stored"
    GONE = "gone"


class Sum(NamedTuple):
    size: int
    sha256: str


class Note(NamedTuple):
    key: str
    mark: Mark
    sum: Sum | None = None


class _Line(NamedTuple):
    number: int
    note: Note

    def text(self) -> bytes:
        words = (self.note.key, self.number, self.note.mark.value, *(self.note.sum or ()))
        return " ".join(map(str, words)).encode() + b"\n"


class Recorded(NamedTuple):
    key: str
    mark: Mark
    sums: list[Sum]
    """The newest first. Bytes that have any of them are as a holder of the key wrote them."""
    since: int
    """The number of its oldest line that still counts."""


Spans = list[tuple[int, int]]
"""Ranges of numbers, each with both its ends."""


class SumWriter:
    """Gathers notes from any thread, until they are written as one file."""

    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        self._waiting: dict[str, Note] = {}
        self._last, self._has_warned, self._is_whole = 0, False, False

    @property
    def is_due(self) -> bool:
        return len(self._waiting) >= _MOST_WAITING

    @property
    def has_notes(self) -> bool:
        return bool(self._waiting) or self._is_whole

    def make_whole(self) -> None:
        """Have the next file stand for all that are lost, since the notes make up for them."""
        self._is_whole = True

    def note(self, notes: Iterable[Note]) -> None:
        with self._lock:
            self._waiting.update((note.key, note) for note in notes)

    def take(self) -> list[Note]:
        with self._lock:
            taken, self._waiting = self._waiting, {}
        return list(taken.values())

    def write(self) -> None:
        """A full medium is no error here, so that it stops neither a commit nor a removal."""
        with self._lock:
            if not self.has_notes:
                return
            try:
                self._write()
            except Full as error:
                if not self._has_warned:
                    message = "%s; until sirf repair has run, a check without the key may go wrong"
                    logging.getLogger("sirf").warning(message, error)
                self._has_warned = True

    def _write(self) -> None:
        store, keys = self._store, list_files(self._store)
        number = max([self._last, *map(layout.sequence_of, keys)]) + 1
        new = (_Line(number, note) for _, note in sorted(self._waiting.items()))
        with ExitStack() as stack:
            joined = {}
            for key in () if store.capabilities.sequential else _due_to_be_joined(keys):
                with suppress(NotFound, Damaged, Offline):
                    joined[key] = stack.enter_context(_fetch(store, key))
            spans = [span for file in joined.values() for span in _spans(file)]
            spans.append((1 if self._is_whole else number, number))
            lines = _by_key([new, *map(_lines, joined.values())])
            _put(store, _united(spans), (line for group in lines for line in group))
        self._waiting, self._last, self._is_whole = {}, number, False
        if joined:
            store.sync()
            discard(store, joined)


def objects_of_ours(store: Store) -> Iterator[str]:
    """Yield the listed keys that have a name such as this product gives."""
    yield from layout.list_records(store)
    yield from (key for key in layout.CATALOGS if layout.exists(store, key))
    for key in layout.stored_keys(store):
        if GENERATED.fullmatch(key) or layout.is_parity(key) or key == layout.README:
            yield key


def list_files(store: Store) -> list[str]:
    return sorted(filter(_FILE.fullmatch, store.list(layout.SUMS)))


def discard(store: Store, files: Iterable[str]) -> None:
    for key in files:
        with suppress(Refused, Damaged):
            store.delete(key)


def _due_to_be_joined(keys: list[str]) -> list[str]:
    """Only files of like length are joined, so a line is written again only a few times."""
    alike: dict[int, list[str]] = {}
    for key in keys:
        alike.setdefault(len(key.split("-")[1]), []).append(key)
    # Not at each write from then on, since a store may refuse to let go of them.
    return next((some[-_JOIN_AT:] for some in alike.values() if len(some) % _JOIN_AT == 0), [])


def _spans(file: IO[bytes]) -> Spans:
    """Read a file's first line, after which its other lines follow."""
    file.seek(0)
    found = re.findall(rb" ([0-9]{1,18})-([0-9]{1,18})", file.readline(SMALL))
    return [(int(first), int(last)) for first, last in found]


def _united(spans: Spans) -> Spans:
    united: Spans = []
    for first, last in sorted(spans):
        if united and first <= united[-1][1] + 1:
            united[-1] = united[-1][0], max(last, united[-1][1])
        else:
            united.append((first, last))
    return united


def _put(store: Store, spans: Spans, lines: Iterable[_Line]) -> None:
    number, head = spans[-1][1], " ".join(["numbers", *(f"{a}-{b}" for a, b in spans)]) + "\n"
    with scratch_file() as file:
        seen, count = hashlib.sha256(), 0
        for text in chain([head.encode()], map(_Line.text, lines)):
            seen.update(text)
            file.write(text)
            count += 1
        key, size = f"{layout.SUMS}{number:08}-{count}-{seen.hexdigest()}.txt", file.tell()

        def send() -> None:
            file.seek(0)
            source, metadata = (
                file.read() if size <= SMALL else file,
                {"sha256sum": seen.hexdigest()},
            )
            store.put(key, source, size=size, metadata=metadata, atomic=True)

        retry(send)


def _fetch(store: Store, key: str) -> IO[bytes]:
    """Return a file that has the digest in its name. Raises ``NotFound`` or ``Damaged``."""
    for _ in range(1 + rereads(store)):
        with closing(store.open(key, fresh=True)) as reader:
            file = spool(reader)
        if key.endswith(f"-{hash_stream(file).digests['sha256']}.txt"):
            file.seek(0)
            return file
        file.close()
    raise Damaged("it does not have the SHA-256 that is in its name")


def _lines(file: IO[bytes]) -> Iterator[_Line]:
    for match in filter(None, map(_LINE.fullmatch, iter(lambda: file.readline(1024), b""))):
        key, number, mark = match[1].decode(), int(match[2]), match[3].split()[0].decode()
        found = Sum(int(match[4]), match[5].decode()) if match[4] else None
        yield _Line(number, Note(key, Mark(mark), found))


def _by_key(files: list[Iterator[_Line]]) -> Iterator[list[_Line]]:
    """Yield the lines that still count for each key, the newest first."""
    order = list(Mark)
    for _, group in groupby(heapq.merge(*files, key=_key_of), _key_of):
        lines = sorted(set(group), key=lambda e: (e.number, order.index(e.note.mark), e.note.sum))
        last = lines.pop()
        yield [last, *[line for line in reversed(lines) if line.note.sum][: _KEPT - 1]]


def _key_of(line: _Line) -> str:
    return line.note.key


class Sums:
    """All the sums that a store has now. The caller closes it."""

    def __init__(self, store: Store) -> None:
        self._files: dict[str, IO[bytes]] = {}
        self.unreadable: dict[str, str] = {}
        """Why each of the other files cannot be used."""
        tried: set[str] = set()
        try:
            # Until nothing is new, since a writer may be joining them.
            while keys := [key for key in list_files(store) if key not in tried]:
                tried.update(keys)
                for key in keys:
                    try:
                        self._files[key] = _fetch(store, key)
                    except NotFound:
                        pass
                    except Damaged as error:
                        self.unreadable[key] = str(error)
                if self._files.keys() | self.unreadable.keys() >= set(keys):
                    break
        except BaseException:
            self.close()
            raise

    def __iter__(self) -> Iterator[Recorded]:
        """Yield what is on record of each key, in their order."""
        for file in self._files.values():
            _spans(file)
        for lines in _by_key(list(map(_lines, self._files.values()))):
            sums = [line.note.sum for line in lines if line.note.sum]
            yield Recorded(lines[0].note.key, lines[0].note.mark, sums, lines[-1].number)

    @property
    def has_gap(self) -> bool:
        """A file is lost, or cannot be read. The loss of the newest ones alone does not show."""
        spans = _united([span for file in self._files.values() for span in _spans(file)])
        return bool(spans) and (len(spans) > 1 or spans[0][0] > 1)

    def close(self) -> None:
        for file in self._files.values():
            file.close()
