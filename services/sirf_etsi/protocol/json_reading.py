"""Reading a client's JSON as it arrives, with its payloads led past memory into a spool."""

from __future__ import annotations

import json
import re
from typing import Any

from sirf_etsi.protocol.payloads import Base64Sink, Spool, new_mark
from sirf_etsi.protocol.results import Malformed, shown
from sirf_etsi.protocol.wire import DEEPEST, MOST_ITEMS, MOST_MARKUP

_PAYLOAD_KEYS = (b"value", b"binaryData", b"b64Content")
_STRING_PART = re.compile(rb'(?:[^"\\]++|\\u[0-9a-fA-F]{4}|\\[^u])*+', re.DOTALL)
_LONGEST_ESCAPE = 6


class JsonReader:
    """Gives the document's value, in which the string of each payload is a key of ``payloads``."""

    def __init__(self, spool: Spool) -> None:
        self.payloads: dict[str, Base64Sink] = {}
        self._spool, self._mark, self._markup = spool, new_mark(), bytearray()
        self._held, self._depth, self._items = b"", 0, 0
        self._string_start: int | None = None
        self._last_string, self._between = b"", b""
        self._sink: Base64Sink | None = None

    def feed(self, data: bytes) -> None:
        data, at, self._held = self._held + data, 0, b""
        while at < len(data):
            at = self._outside(data, at) if self._string_start is None else self._inside(data, at)
            if len(self._markup) > MOST_MARKUP:
                message = f"the JSON is larger than {MOST_MARKUP >> 20} MiB without its payloads"
                raise Malformed(message, 413)

    def _outside(self, data: bytes, at: int) -> int:
        quote = data.find(b'"', at)
        run = data[at : quote if quote >= 0 else None]
        self._items += run.count(b",") + run.count(b"[") + run.count(b"{") + (quote >= 0)
        for bracket in re.findall(rb"[][{}]", run):
            self._depth += 1 if bracket in b"[{" else -1
            if not 0 <= self._depth <= DEEPEST:
                raise Malformed(f"the JSON is unbalanced, or nested more than {DEEPEST} deep")
        if self._items > MOST_ITEMS:
            raise Malformed(f"the JSON has more than {MOST_ITEMS:,} items", 413)
        self._markup += run
        self._between = (self._between + run.strip())[:2]
        if quote < 0:
            return len(data)
        self._markup += b'"'
        self._string_start = len(self._markup)
        if self._between == b":" and self._last_string in _PAYLOAD_KEYS:
            self._sink = Base64Sink(self._spool)
        return quote + 1

    def _inside(self, data: bytes, at: int) -> int:
        end = data.find(b'"', at)
        end = len(data) if end < 0 else end
        if has_escapes := data.find(b"\\", at, end) >= 0:
            found = _STRING_PART.match(data, at)
            end = found.end() if found else at
        if self._sink:
            self._sink.feed(_unescaped(data[at:end]) if has_escapes else data[at:end])
        else:
            self._markup += data[at:end]
        if data[end : end + 1] == b'"':
            self._end_string()
            return end + 1
        if len(data) - end >= _LONGEST_ESCAPE:
            raise Malformed("the JSON has a string with a wrong escape")
        self._held = data[end:]
        return len(data)

    def _end_string(self) -> None:
        if self._sink:
            key = f"{self._mark}{len(self.payloads)}"
            self.payloads[key], self._sink = self._sink.end(), None
            self._markup += key.encode()
        text = bytes(self._markup[self._string_start :])
        self._last_string = _unescaped(text) if b"\\" in text else text
        self._markup += b'"'
        self._string_start, self._between = None, b""

    def close(self) -> Any:
        try:
            return json.loads(self._markup.decode("utf-8-sig"), object_pairs_hook=_unrepeated)
        except ValueError as error:
            why = "it is not UTF-8" if isinstance(error, UnicodeError) else str(error).split(":")[0]
            raise Malformed(f"the JSON is not well-formed: {why}") from error


def _unescaped(text: bytes) -> bytes:
    try:
        return str(json.loads(b'"%s"' % text)).encode(errors="replace")
    except ValueError as error:
        raise Malformed("the JSON has a string with a wrong escape") from error


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Taking the last of two lists of objects would lose the first without a word."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise Malformed(f"the JSON repeats the member {shown(key)}")
        found[key] = value
    return found
