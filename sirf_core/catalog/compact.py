"""The compact form of an entry or event: one line of JSON, as commit records hold it."""

from __future__ import annotations

import json
from typing import TypeVar

import msgspec

from sirf_core.catalog import limits
from sirf_core.errors import CatalogError
from sirf_core.model.entry import Entry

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
