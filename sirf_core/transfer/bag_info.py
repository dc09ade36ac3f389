"""The fields of an exported bag's ``bag-info.txt``."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from sirf_core.errors import Refused
from sirf_core.model import names
from sirf_core.text import shown

Fields = list[tuple[str, str]]
GivenFields = Mapping[str, str] | Iterable[tuple[str, str]]

_RESERVED = {
    "bag-software-agent": "sirf writes it",
    "bagging-date": "sirf writes it",
    "payload-oxum": "sirf writes it",
    "bagit-version": "it belongs in bagit.txt",
    "tag-file-character-encoding": "it belongs in bagit.txt",
}
_ONLY_ONCE = ("bag-count", "bag-group-identifier", "bag-size")  # RFC 8493, section 2.2.2


def checked_fields(given: GivenFields) -> Fields:
    """Return fields that any reader of bags reads back as they are, or refuse them."""
    fields: Fields = []
    for pair in given.items() if isinstance(given, Mapping) else given:
        if isinstance(pair, str) or len(pair) != 2 or not all(isinstance(x, str) for x in pair):
            raise Refused(f"a bag-info field is a key and a value, both text, not {pair!r:.60}")
        key, value = map(names.from_os, pair)
        if fault := _fault(key, value, fields):
            raise Refused(f"the bag-info field '{shown(key):.60}' cannot be written: {fault}")
        fields.append((key, value))
    return fields


def _fault(key: str, value: str, earlier: Fields) -> str | None:
    if not key or key != key.strip():
        return "its key is empty, or begins or ends with a space"
    if ":" in key or not key.isprintable():
        return "its key holds a colon or a control character, or is not UTF-8"
    if why := _RESERVED.get(key.lower()):
        return f"the key is reserved, since {why}"
    if key.lower() in _ONLY_ONCE and any(key.lower() == other.lower() for other, _ in earlier):
        return "a bag has that key only once"
    if names.NOT_XML.search(value):
        return "its value holds a control character, or is not UTF-8"
    return None


def info_lines(fields: Fields) -> Iterator[bytes]:
    """A value's further lines are indented, so that none passes for a field of its own."""
    for key, value in fields:
        folded = "\n  ".join(filter(None, map(str.strip, value.splitlines())))
        yield f"{key}: {folded}\n".encode()
