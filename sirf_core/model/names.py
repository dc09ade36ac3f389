"""Original names. In memory a byte that is not UTF-8 is a lone surrogate, as in ``os``."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterator
from urllib.parse import quote_from_bytes, unquote_to_bytes

NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def to_bytes(name: str) -> bytes:
    """Return a name's exact bytes, whatever the locale."""
    try:
        return name.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return name.encode("utf-8", "surrogatepass")


def from_bytes(raw: bytes) -> str:
    return raw.decode("utf-8", "surrogateescape")


def from_os(name: str) -> str:
    """Return the name for a string from the operating system, whatever the locale."""
    try:
        return name if name.isascii() else from_bytes(os.fsencode(name))
    except UnicodeEncodeError:  # it did not come from there
        return name


def readable(name: str) -> str:
    """Return a form that XML and JSON can both hold. It may be the same for two names."""
    return NOT_XML.sub(lambda m: "".join(f"\\x{byte:02x}" for byte in to_bytes(m[0])), name)


def percent_encode(name: str) -> str:
    return quote_from_bytes(to_bytes(name))


def percent_decode(text: str) -> str:
    return from_bytes(unquote_to_bytes(to_bytes(text)))


def normal(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def is_relative_path(name: str) -> bool:
    """Say whether a name stays beneath whatever folder it is joined to."""
    return "\0" not in name and {"", ".", ".."}.isdisjoint(name.split("/"))


def ancestors(name: str) -> Iterator[str]:
    """Yield the names of the folders that hold a name, innermost first."""
    while name := name.rpartition("/")[0]:
        yield name
