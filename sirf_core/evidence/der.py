"""Just enough ASN.1 for the frame of a record: DER out, and BER in with its bytes kept.

Renewals hash parts of a record as they are encoded, so a reader must not encode them again.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from sirf_core.errors import Damaged

INTEGER, OCTETS, OID, SEQUENCE, SET = 0x02, 0x04, 0x06, 0x30, 0x31
TAGGED = 0xA0
"""``TAGGED + n`` is the constructed ``[n]``."""

_CONSTRUCTED = 0x20
_DEEPEST = 32


def encode(tag: int, content: bytes) -> bytes:
    size = len(content)
    if size < 0x80:
        return bytes((tag, size)) + content
    width = (size.bit_length() + 7) // 8
    return bytes((tag, 0x80 + width)) + size.to_bytes(width) + content


class Element(NamedTuple):
    tag: int
    content: memoryview
    encoded: memoryview

    def children(self, tag: int = SEQUENCE) -> Iterator[Element]:
        """Yield the members, or raise ``Damaged`` if this element does not have that tag."""
        rest = self.expect(tag)
        while rest:
            child = _first(rest)
            yield child
            rest = rest[len(child.encoded) :]

    def expect(self, tag: int) -> memoryview:
        """Return the content, or raise ``Damaged`` if this element does not have that tag."""
        if self.tag != tag:
            raise Damaged(f"it has the ASN.1 tag {self.tag:#04x} where {tag:#04x} belongs")
        return self.content


def decode(data: bytes | memoryview) -> Element:
    """Return the one element that ``data`` is, or raise ``Damaged``."""
    element = _first(memoryview(data))
    if len(element.encoded) != len(data):
        raise Damaged("other bytes follow its end")
    return element


def distinguished(element: Element, depth: int = 0) -> bytes:
    """Return an element in DER: definite lengths, strings of octets in one piece, sets sorted."""
    if not element.tag & _CONSTRUCTED:
        return encode(element.tag, bytes(element.content))
    if depth > _DEEPEST:
        raise Damaged("it is nested too deeply")
    members = [distinguished(child, depth + 1) for child in element.children(element.tag)]
    if element.tag == OCTETS | _CONSTRUCTED:
        return encode(OCTETS, b"".join(decode(member).expect(OCTETS) for member in members))
    return encode(element.tag, b"".join(sorted(members) if element.tag == SET else members))


def has_more_than(data: bytes, elements: int) -> bool:
    """Count elements at all depths in one quick pass, which bounds the work of any later one."""
    view, position = memoryview(data), 0
    for _ in range(elements):
        if position >= len(view):
            break
        tag, start, size = _header(view, position)
        position = start if tag & _CONSTRUCTED or size is None else start + size
    return position < len(view)


def _first(data: memoryview) -> Element:
    tag, start, size = _header(data, 0)
    if size is not None:
        return Element(tag, data[start : start + size], data[: start + size])
    end, unclosed = start, 1
    while unclosed:
        inner, end, size = _header(data, end)
        if size is None:
            unclosed += 1
        elif inner == size == 0:
            unclosed -= 1
        else:
            end += size
    return Element(tag, data[start : end - 2], data[:end])


def _header(data: memoryview, position: int) -> tuple[int, int, int | None]:
    """Return an element's tag, where its content starts, and its size unless that is left open."""
    start = position + 2
    if start > len(data):
        raise Damaged("it is cut short")
    tag, size = data[position], data[position + 1]
    if tag & 0x1F == 0x1F or (size == 0x80 and not tag & _CONSTRUCTED):
        raise Damaged("it is not the expected ASN.1")
    if size == 0x80:
        return tag, start, None
    if size > 0x80:
        start += size - 0x80
        size = int.from_bytes(data[position + 2 : start])
    if start + size > len(data):
        raise Damaged("it is cut short")
    return tag, start, size
