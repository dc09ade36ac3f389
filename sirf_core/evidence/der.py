"""Just enough ASN.1 for the frame of a record: DER out, and BER in with its bytes kept.

Renewals hash parts of a record as they are encoded, so a reader must not encode them again.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from sirf_core.errors import Damaged

INTEGER, OCTETS, OID, SEQUENCE = 0x02, 0x04, 0x06, 0x30
TAGGED = 0xA0
"""``TAGGED + n`` is the constructed ``[n]``."""

_CONSTRUCTED = 0x20
_DEEPEST = 40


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
            child = _first(rest, 0)
            yield child
            rest = rest[len(child.encoded) :]

    def expect(self, tag: int) -> memoryview:
        """Return the content, or raise ``Damaged`` if this element does not have that tag."""
        if self.tag != tag:
            raise Damaged(f"it has the ASN.1 tag {self.tag:#04x} where {tag:#04x} belongs")
        return self.content


def decode(data: bytes | memoryview) -> Element:
    """Return the one element that ``data`` is, or raise ``Damaged``."""
    element = _first(memoryview(data), 0)
    if len(element.encoded) != len(data):
        raise Damaged("other bytes follow its end")
    return element


def definite(element: Element, depth: int = 0) -> bytes:
    """Return an element with DER's lengths, and with each string of octets in one piece."""
    if not element.tag & _CONSTRUCTED:
        return encode(element.tag, bytes(element.content))
    if depth > _DEEPEST:
        raise Damaged("it is nested too deeply")
    members = [definite(child, depth + 1) for child in element.children(element.tag)]
    if element.tag == OCTETS | _CONSTRUCTED:
        return encode(OCTETS, b"".join(decode(member).expect(OCTETS) for member in members))
    return encode(element.tag, b"".join(members))


def _first(data: memoryview, depth: int) -> Element:
    if len(data) < 2:
        raise Damaged("it is cut short")
    tag, size, start = data[0], data[1], 2
    if tag & 0x1F == 0x1F or (size == 0x80 and not tag & _CONSTRUCTED):
        raise Damaged("it is not the expected ASN.1")
    if size == 0x80:
        if depth > _DEEPEST:
            raise Damaged("it is nested too deeply")
        end = start
        while data[end : end + 2] != b"\0\0":
            end += len(_first(data[end:], depth + 1).encoded)
        return Element(tag, data[start:end], data[: end + 2])
    if size > 0x80:
        start += size - 0x80
        size = int.from_bytes(data[2:start])
    if start + size > len(data):
        raise Damaged("it is cut short")
    return Element(tag, data[start : start + size], data[: start + size])
