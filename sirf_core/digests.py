"""Digest algorithms, and streams that are hashed as they are read."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sirf_core.errors import Damaged, Refused
from sirf_core.streams import Readable, drain

DEFAULT = "sha256"

# Our name for each algorithm, and the one written in catalogs.
CATALOG_NAMES = {
    "sha256": "SHA-256",
    "sha512": "SHA-512",
    "sha384": "SHA-384",
    "sha224": "SHA-224",
    "sha1": "SHA-1",
    "md5": "MD5",
    "blake2b": "BLAKE2b-512",
    "xxh64": "XXH64",
    "xxh3": "XXH3-64",
    "xxh128": "XXH3-128",
    "xxh32": "XXH32",
    "blake2s": "BLAKE2s-256",
    "crc32": "CRC-32",
}
_CHOICES = [name for name in CATALOG_NAMES if name != "crc32"]
"""A CRC is compared where a file came with one, but is too weak to rest on."""
_XXHASH = {"xxh64": "xxh64", "xxh3": "xxh3_64", "xxh128": "xxh3_128", "xxh32": "xxh32"}


def _squeezed(text: str) -> str:
    return "".join(filter(str.isalnum, text)).lower()


_SPELLINGS = {
    **{_squeezed(written): name for name, written in CATALOG_NAMES.items()},
    **{name: name for name in CATALOG_NAMES},
    **dict.fromkeys(("xxhash", "xxhash64", "xxhash64be"), "xxh64"),
    "xxhash3": "xxh3",
    "xxhash128": "xxh128",
}


def known_algorithm(text: str) -> str | None:
    return _SPELLINGS.get(_squeezed(text))


def parse_algorithms(texts: Iterable[str] | str) -> tuple[str, ...]:
    """Return our names for algorithms as people spell them, alone or joined by commas."""
    found = []
    for text in ",".join([texts] if isinstance(texts, str) else texts).split(","):
        if (name := known_algorithm(text)) in _CHOICES:
            found.append(str(name))
        elif text.strip():
            raise Refused(
                f"'{text}' is not a known digest algorithm; choose from {', '.join(_CHOICES)}"
            )
    return tuple(dict.fromkeys(found))


def usable(digests: Mapping[str, str]) -> list[str]:
    """Return the algorithms among ``digests`` that can be computed."""
    return [name for name in digests if name in CATALOG_NAMES]


class _Crc32:
    def __init__(self, data: bytes) -> None:
        self._value = zlib.crc32(data)

    def update(self, data: bytes) -> None:
        self._value = zlib.crc32(data, self._value)

    def hexdigest(self) -> str:
        return f"{self._value:08x}"


def new_hash(name: str, data: bytes = b"") -> Any:
    if name == "crc32":
        return _Crc32(data)
    if name in _XXHASH:
        import xxhash

        return getattr(xxhash, _XXHASH[name])(data)
    return getattr(hashlib, name)(data, usedforsecurity=False)


def digest(data: bytes, algorithms: Iterable[str]) -> dict[str, str]:
    return {name: new_hash(name, data).hexdigest() for name in algorithms}


def agree(name: str, found: str, wanted: str) -> bool:
    """Programs differ in which end of a CRC they write first."""
    return found == wanted or (name == "crc32" and bytes.fromhex(found)[::-1].hex() == wanted)


def compare(
    size: int, found: Mapping[str, str], wanted_size: int | None, wanted: Mapping[str, str]
) -> None:
    """Raise ``Damaged`` unless the size, and each digest that both sides have, agree."""
    if wanted_size is not None and size != wanted_size:
        raise Damaged(f"it has {size} bytes, not {wanted_size}")
    for name, value in found.items():
        if wanted.get(name, value) != value and not agree(name, value, wanted[name]):
            raise Damaged(f"its {name} is {value}, not {wanted[name]}")


class HashingReader:
    """Hashes a stream as it is read, and lets ``finish`` reject it before its last piece.

    Reading runs one piece ahead, so whoever has received every byte has received good ones.
    """

    def __init__(
        self,
        source: Readable,
        algorithms: Iterable[str],
        finish: Callable[[int, dict[str, str]], None] | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> None:
        self._source, self._finish, self._advance = source, finish, advance
        self._hashes = {name: new_hash(name) for name in algorithms}
        self._ahead: bytes | None = None
        self._ended = False
        self.size = 0
        self.digests: dict[str, str] = {}

    def read(self, size: int, /) -> bytes:
        if self._ended or size == 0:
            return b""
        piece = self._pull(size) if self._ahead is None else self._ahead
        if len(piece) > size:
            self._ahead = piece[size:]
            return piece[:size]
        self._ahead = piece  # kept, in case what follows raises
        following = self._pull(size) if piece else b""
        if not following:
            self.digests = {name: state.hexdigest() for name, state in self._hashes.items()}
            if self._finish:
                self._finish(self.size, self.digests)
            self._ended = True
        self._ahead = following
        return piece

    def _pull(self, size: int) -> bytes:
        piece = self._source.read(size)
        for state in self._hashes.values():
            state.update(piece)
        self.size += len(piece)
        if self._advance:
            self._advance(len(piece))
        return piece


def hash_stream(source: Readable, algorithm: str = DEFAULT) -> HashingReader:
    """Read a stream to its end, for its ``size`` and ``digests``."""
    drain(reader := HashingReader(source, [algorithm]))
    return reader
