"""The compact form of an entry or event: one line of JSON, as commit records hold it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import TypeVar

import msgspec

from sirf_core.catalog import limits
from sirf_core.errors import CatalogError
from sirf_core.model.entry import Entry
from sirf_core.streams import Readable, chunks

T = TypeVar("T")

_ENCODER = msgspec.json.Encoder()
_ENTRY_DECODER = msgspec.json.Decoder(Entry)


def encode(value: object) -> bytes:
    try:
        return _ENCODER.encode(value)
    except UnicodeEncodeError:  # a name that is not UTF-8
        return json.dumps(msgspec.to_builtins(value), separators=(",", ":")).encode()


def decode(line: bytes, kind: type[T]) -> T:
    """Raises ``CatalogError``. Unlike msgspec's own parser, this takes lone surrogates."""
    try:
        return msgspec.convert(json.loads(line), kind)
    except RecursionError:
        raise limits.too_deep() from None
    except ValueError as error:
        raise CatalogError(f"a line is malformed: {error}") from error


def decode_entry(line: bytes) -> Entry:
    try:
        return _ENTRY_DECODER.decode(line)
    except (ValueError, RecursionError):
        return decode(line, Entry)


def within_range(entry: Entry) -> Entry:
    """Return an entry from outside, unless one of its counts is impossible."""
    # The limit is a power of two, so one count that is out of range puts their bits out of it.
    bits = (entry.size or 0) | (entry.offset or 0) | entry.version | entry.moves
    if not 0 <= bits | entry.checked_in | entry.reinstated | entry.absences < limits.NUMBER:
        raise CatalogError(f"the entry of {entry.name} has a size or count that is out of range")
    return entry


def bounded(source: Readable, size: int | None, limit: int) -> Iterator[bytes]:
    """Yield JSON lines in pieces, and stop at once at what is too long to be any."""
    total = in_line = 0
    for piece in chunks(source):
        total += len(piece)
        end = piece.rfind(b"\n")
        in_line = in_line + len(piece) if end < 0 else len(piece) - end
        if size is not None and total > size:
            raise CatalogError(f"it has more than the {size} bytes that were stored")
        if total > limit:
            raise CatalogError(f"it is larger than the limit of {limit >> 30} GiB")
        if in_line > limits.ITEM:
            raise limits.too_large()
        yield piece


def lines_of(pieces: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        *lines, rest = (rest + piece).split(b"\n")
        if len(rest) > limits.ITEM:
            raise limits.too_large()
        yield from lines
    if rest:
        raise CatalogError("its last line is cut off")
