"""Collections that move to scratch files once they are large, and then take a few bytes an item.

Items are known by number, counting from 0 in the order they came.
"""

from __future__ import annotations

import heapq
import marshal
import os
from array import array
from collections.abc import Hashable, Iterable, Iterator, MutableMapping, MutableSet
from contextlib import suppress
from itertools import compress, islice
from typing import IO, Any, TypeVar

from sirf_core.errors import NoScratch

T = TypeVar("T", bound=tuple[Any, ...])
V = TypeVar("V", bound=Hashable)

IN_MEMORY = 25_000
"""The most items that a collection holds as objects."""

_WINDOW = 64 << 10
_PAGE = 200


def numbers(some: Iterable[int] = ()) -> array[int]:
    """Return a list of items' numbers that takes four bytes for each."""
    return array("I", some)


class Lines:
    """Byte strings in a scratch file."""

    def __init__(self) -> None:
        import tempfile
        import weakref

        self._file = tempfile.TemporaryFile(buffering=_WINDOW)  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)
        self._starts = array("Q", [0])
        self._flushed = self._window_start = self._last_read = 0
        self._window = b""

    def put(self, line: bytes) -> int:
        starts = self._starts
        try:
            starts.append(starts[-1] + self._file.write(line))
        except OSError as error:
            raise NoScratch.of(error) from error
        return len(starts) - 2

    def get(self, number: int) -> bytes:
        start, end = self._starts[number], self._starts[number + 1]
        at = self._window_start
        if start < at or end > at + len(self._window):
            if end > self._flushed:
                try:
                    self._file.flush()
                except OSError as error:
                    raise NoScratch.of(error) from error
                self._flushed = self._starts[-1]
            # Most passes go through the items in order, and then one read serves many.
            ahead = _WINDOW if 0 <= start - self._last_read < _WINDOW // 8 else 0
            self._window = os.pread(self._file.fileno(), end - start + ahead, start)
            self._window_start = at = start
        self._last_read = start
        return self._window[start - at : end - at]


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # nobody will read what it failed to write
        file.close()


class _HashTable:
    """Numbers for keys. Only hashes are in memory, and a match is confirmed from the file."""

    def __init__(self, keys: Iterable[str]) -> None:
        self._lines, self._hashes = Lines(), numbers()
        self._slots = numbers([0]) * 8  # each holds a number plus one
        for key in keys:
            self.enter(key)

    def number(self, key: str) -> int | None:
        taken = self._slots[self._slot(key)]
        return taken - 1 if taken else None

    def enter(self, key: str) -> int:
        slot = self._slot(key)
        if taken := self._slots[slot]:
            return taken - 1
        number = self._lines.put(key.encode("utf-8", "surrogatepass"))
        self._hashes.append(hash(key) & 0xFFFFFFFF)
        self._slots[slot] = number + 1
        if 2 * number > len(self._slots):
            self._grow()
        return number

    def at(self, number: int) -> str:
        return self._lines.get(number).decode("utf-8", "surrogatepass")

    def _slot(self, key: str) -> int:
        """Return the slot that has a key, or the empty one that would."""
        slots, hashed = self._slots, hash(key) & 0xFFFFFFFF
        slot = hashed % len(slots)
        while (taken := slots[slot]) and (
            self._hashes[taken - 1] != hashed or self.at(taken - 1) != key
        ):
            slot = (slot + 1) % len(slots)
        return slot

    def _grow(self) -> None:
        size = 2 * len(self._slots)
        slots = self._slots = numbers([0]) * size
        for taken, hashed in enumerate(self._hashes, 1):
            slot = hashed % size
            while slots[slot]:
                slot = (slot + 1) % size
            slots[slot] = taken


class Keys(MutableSet[str]):
    """A set of texts in the order they first came. A key keeps its number for good.

    Operators such as ``&`` and ``-`` give plain sets.
    """

    __slots__ = ("_count", "_many", "_numbers", "_texts", "present")

    def __init__(self, keys: Iterable[str] = ()) -> None:
        self._numbers: dict[str, int] = {}
        self._texts: list[str] = []
        self._many: _HashTable | None = None
        self._count = 0
        self.present = bytearray()
        """For each number, whether its key is in the set now."""
        for key in keys:
            self.enter(key)

    def enter(self, key: str) -> int:
        """Add a key, and return its number."""
        present = self.present
        new = len(present)
        number = self._numbers.setdefault(key, new) if self._many is None else self._many.enter(key)
        if number != new:
            self._count += not present[number]
            present[number] = 1
            return number
        present.append(1)
        self._count += 1
        if self._many is None:
            self._texts.append(key)
            if number >= IN_MEMORY:
                self._many, self._numbers, self._texts = _HashTable(self._texts), {}, []
        return number

    def number(self, key: str) -> int | None:
        number = self._numbers.get(key) if self._many is None else self._many.number(key)
        return number if number is not None and self.present[number] else None

    def at(self, number: int) -> str:
        return self._texts[number] if self._many is None else self._many.at(number)

    def numbers(self) -> Iterator[int]:
        return compress(range(len(self.present)), self.present)

    def add(self, value: str) -> None:
        self.enter(value)

    def discard(self, value: str) -> None:
        if (number := self.number(value)) is not None:
            self.present[number] = 0
            self._count -= 1

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self.number(key) is not None

    def __iter__(self) -> Iterator[str]:
        return map(self.at, self.numbers())

    def __len__(self) -> int:
        return self._count

    @classmethod
    def _from_iterable(cls, keys: Iterable[Any]) -> set[Any]:
        return set(keys)


class Marks(MutableMapping[str, V]):
    """A value for some of the keys of a set that no longer grows. Equal values are kept once."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._codes: dict[V, int] = {}
        self._values: list[V] = []
        self._marks = numbers([0]) * len(keys.present)  # each is a value's place plus one

    def mark(self, number: int, value: V) -> None:
        if (code := self._codes.get(value)) is None:
            self._values.append(value)
            code = self._codes[value] = len(self._values)
        self._marks[number] = code

    def has(self, number: int) -> bool:
        return self._marks[number] > 0

    def at(self, number: int) -> V:
        if not (code := self._marks[number]):
            raise KeyError(self._keys.at(number))
        return self._values[code - 1]

    def numbers(self) -> Iterator[int]:
        return compress(range(len(self._marks)), self._marks)

    def distinct(self) -> set[V]:
        """Return the values that are in use."""
        return {self._values[code - 1] for code in set(self._marks) if code}

    def _number(self, key: str) -> int:
        if (number := self._keys.number(key)) is None:
            raise KeyError(key)
        return number

    def __getitem__(self, key: str) -> V:
        return self.at(self._number(key))

    def __setitem__(self, key: str, value: V) -> None:
        self.mark(self._number(key), value)

    def __delitem__(self, key: str) -> None:
        self.at(number := self._number(key))
        self._marks[number] = 0

    def __iter__(self) -> Iterator[str]:
        return map(self._keys.at, self.numbers())

    def __len__(self) -> int:
        return len(self._marks) - self._marks.count(0)


def ordered(rows: Iterable[T]) -> Iterator[T]:
    """Return ``sorted(rows)`` as an iterator, for tuples of numbers, texts and such tuples."""
    rest = iter(rows)
    run = sorted(islice(rest, IN_MEMORY + 1))
    if len(run) <= IN_MEMORY:
        return iter(run)
    pages, runs = Lines(), []
    while run:
        starts = range(0, len(run), _PAGE)
        runs.append([pages.put(marshal.dumps(run[at : at + _PAGE])) for at in starts])
        run = sorted(islice(rest, IN_MEMORY + 1))

    def read(run: list[int]) -> Iterator[T]:
        for page in run:
            yield from marshal.loads(pages.get(page))

    return heapq.merge(*map(read, runs))
