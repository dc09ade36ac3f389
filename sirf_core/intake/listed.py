"""One line of a checksum list, whatever form the list has."""

from __future__ import annotations

import re
from functools import cache, lru_cache

from msgspec import Struct

from sirf_core import digests
from sirf_core.errors import Refused

_BY_LENGTH = {
    16: "xxh64",
    32: "md5",
    40: "sha1",
    56: "sha224",
    64: "sha256",
    96: "sha384",
    128: "sha512",
}
_LONGEST_HEADING = 200
_HEX = re.compile(r"[0-9A-Fa-f]+")


class Listed(Struct, frozen=True, gc=False):
    path: str
    algorithm: str
    """Empty if the line gives no digest."""
    value: str
    """Empty if the list itself records that the file failed a check."""
    where: str


def algorithm_named(text: str) -> str | None:
    """Understand a heading or tag such as ``SHA-256``, ``md5sum`` or ``MD5 checksum``."""
    text = text.strip()
    return _algorithm_named(text) if len(text) <= _LONGEST_HEADING else None


@lru_cache(1024)  # a list may name the algorithm on every line
def _algorithm_named(text: str) -> str | None:
    bare = re.sub(r"checksum|digest|value|hex|sums?$|(?<!xx)hash|file", "", text.lower())
    return digests.known_algorithm(bare.replace("sha2-", "sha"))


def looks_like_digest(text: str) -> bool:
    return len(text) in _BY_LENGTH and _HEX.fullmatch(text) is not None


def listed(path: str, algorithm: str | None, value: str, where: str) -> Listed:
    """Check a digest's form. With no algorithm given, its length decides."""
    value = value.strip()
    if not _HEX.fullmatch(value):
        is_number = re.search(r"\dE\+\d", value)
        spoiled = "; a spreadsheet has turned it into a number" if is_number else ""
        raise Refused(f"{where}: '{value:.140}' is not a hexadecimal digest{spoiled}")
    algorithm = algorithm or _BY_LENGTH.get(len(value))
    if algorithm is None:
        raise Refused(f"{where}: no known algorithm has digests of {len(value)} digits")
    if len(value) != _digits(algorithm):
        raise Refused(f"{where}: {value:.140} does not have the length of a {algorithm} digest")
    if not path:
        raise Refused(f"{where}: there is a digest but no file name")
    return Listed(path, algorithm, value.lower(), where)


@cache
def _digits(algorithm: str) -> int:
    return int(digests.new_hash(algorithm).digest_size) * 2
