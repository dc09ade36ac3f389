"""The catalog as JSON."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any

from sirf_core.catalog import limits
from sirf_core.catalog.binding import Tree, add_member
from sirf_core.errors import CatalogError
from sirf_core.store import CHUNK, Readable
from sirf_core.streams import read_up_to

SEPARATOR = b","
VALUE_START = b'Value":"'
VERSION_ID = (b'"versionIdentifierUUID":"', b'"}')
LAST_CHECK = b'"lastCheckDate":"'
CHECKED_IN = (
    b'"checkedIn","objectExtensionValue":"',
    b'"}],"objectExtensionDescription":"entry","objectExtensionOrganization":"sirf-storage"',
)

_SPACE = re.compile(r"[ \t\r\n]*")


def _dump(value: object) -> bytes:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return text.encode("utf-8", "backslashreplace")  # which spells a lone surrogate as JSON does


def head_line(head: Tree) -> bytes:
    rest = {name: value for name, value in head.items() if name != "objectsSet"}
    objects_set = {**head.get("objectsSet", {})}
    objects_set.pop("objectInformation", None)
    whole = _dump({**rest, "objectsSet": {**objects_set, "objectInformation": []}})
    return whole.removesuffix(b"]}}") + b"\n"


def last_line(seal: str | None) -> bytes:
    return b"]}}\n" if seal is None else b']},"sirfStorageSeal":%s}\n' % _dump(seal)


def entry_line(entry: Tree) -> bytes:
    return _dump(entry)


def escape(text: str) -> bytes:
    return _dump(text)[1:-1]


def _keep_repeats(pairs: list[tuple[str, Any]]) -> Tree:
    tree = dict(pairs)
    if len(tree) != len(pairs):
        tree = {}
        for name, value in pairs:
            add_member(tree, name, value)
    return tree


_DECODER = json.JSONDecoder(object_pairs_hook=_keep_repeats)


def parse_entry(line: bytes) -> object:
    try:
        return _DECODER.decode(line.decode())
    except RecursionError:
        raise limits.too_deep() from None
    except ValueError as error:
        raise CatalogError(f"an entry is not valid JSON: {error}") from error


def parse(source: Readable, head: Tree) -> Iterator[object]:
    text = _Text(source)
    yield from _catalog(text, head, wrapped=False)
    if text.peek():
        raise text.error("more follows the end of the catalog")


def _catalog(text: _Text, head: Tree, *, wrapped: bool) -> Iterator[object]:
    for name in text.members():
        if name == "sirfCatalog" and not wrapped and text.peek() == "{":
            yield from _catalog(text, head, wrapped=True)
        elif name == "objectsSet":
            objects_set = head.setdefault(name, {})
            for _ in text.items():
                yield from _objects_set(text, objects_set)
        else:
            add_member(head, name, text.value(head=True))


def _objects_set(text: _Text, objects_set: Tree) -> Iterator[object]:
    """Read one item of ``objectsSet``: a group of entries, or in a bare array an entry itself."""
    if text.peek() == "n":
        text.value()
        return
    others: Tree = {}
    start = text.offset
    for name in text.members():
        if name == "objectInformation":
            for _ in text.items():
                if (entry := text.value()) is not None:
                    yield entry
                start = text.offset
        else:
            add_member(others, name, text.value())
            if text.offset - start > limits.ITEM:
                raise limits.too_large()
    if "objectIdentifiers" in others or "versionIdentifierUUID" in others:
        yield others
    elif others:
        text.charge_head(text.offset - start)
        for name, value in others.items():
            add_member(objects_set, name, value)


class _Text:
    """Walks the outer levels of a document, so that only one entry is in memory at a time."""

    def __init__(self, source: Readable) -> None:
        self._source = source
        start = read_up_to(source, 4)
        self._decoder = codecs.getincrementaldecoder(json.detect_encoding(start))()
        self._buffer, self._at, self._dropped, self._lines = "", 0, 0, 1
        self._head_size = 0
        self._append(start)

    @property
    def offset(self) -> int:
        return self._dropped + self._at

    def _append(self, data: bytes) -> None:
        self._lines += self._buffer.count("\n", 0, self._at)
        self._dropped += self._at
        try:
            self._buffer = self._buffer[self._at :] + self._decoder.decode(data, final=not data)
        except UnicodeError as error:
            raise CatalogError(f"it is cut off or is not Unicode text: {error}") from error
        self._at = 0

    def _more(self) -> bool:
        data = read_up_to(self._source, max(CHUNK, len(self._buffer) - self._at))
        self._append(data)
        return bool(data)

    def error(self, problem: str, at: int | None = None) -> CatalogError:
        line = self._lines + self._buffer.count("\n", 0, self._at if at is None else at)
        return CatalogError(f"it is cut off or is not valid JSON: {problem} in line {line}")

    def peek(self) -> str:
        while True:
            space = _SPACE.match(self._buffer, self._at)
            self._at = space.end() if space else self._at
            if self._at < len(self._buffer) or not self._more():
                return self._buffer[self._at : self._at + 1]

    def _take(self, wanted: str) -> str:
        found = self.peek()
        if not found or found not in wanted:
            raise self.error(f"expected {' or '.join(wanted)}, found {found or 'the end'!r}")
        self._at += 1
        return found

    def charge_head(self, size: int) -> None:
        self._head_size += size
        if self._head_size > limits.ITEM:
            raise limits.too_large()

    def value(self, *, head: bool = False) -> Any:
        self.peek()
        more = True
        while True:
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._at)
            except RecursionError:
                raise limits.too_deep() from None
            except ValueError as error:
                if not more:
                    problem = getattr(error, "msg", str(error)).removesuffix(" at")
                    raise self.error(problem, getattr(error, "pos", None)) from error
            else:
                # A number at the buffer's edge may go on in the next piece.
                if end + 2 < len(self._buffer) or not more:
                    break
            if len(self._buffer) - self._at > limits.ITEM:
                raise limits.too_large()
            more = self._more()
        if end - self._at > limits.ITEM:
            raise limits.too_large()
        if head:
            self.charge_head(end - self._at + 64)
        self._at = end
        return value

    def members(self) -> Iterator[str]:
        """Yield an object's member names. The caller reads each value."""
        self._take("{")
        if self.peek() == "}":
            self._at += 1
            return
        while True:
            if self.peek() != '"':
                self._take('"')
            name = self.value()
            self._take(":")
            yield name
            if self._take(",}") == "}":
                return

    def items(self) -> Iterator[None]:
        """Stop at each item of an array, or once at a lone value. The caller reads it."""
        if self.peek() != "[":
            yield
            return
        self._at += 1
        if self.peek() == "]":
            self._at += 1
            return
        while True:
            yield
            if self._take(",]") == "]":
                return
