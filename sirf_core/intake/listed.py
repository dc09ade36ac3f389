"""One line of a checksum list, whatever form the list has."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Literal

from msgspec import Struct

from sirf_core import digests
from sirf_core.errors import Refused

_BY_LENGTH = {
    8: "crc32",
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
_UNCHECKABLE = re.compile(
    r"sha3(?!84)[\w-]*|sha-?512[-_/]2\d\d|blake3|b3|md[24]|ed2k|(ripemd|rmd)-?160|whirlpool|tiger"
    r"|tth|gost[\w-]*|sm3|crc-?32c|crc-?64|adler-?32",
    re.IGNORECASE,
)
DIGEST_LIKE = re.compile(r"[0-9A-Fa-f]{16,}")
COMMENT = ("#", ";", "//")
Lines = Iterable[tuple[int, str]]


class Listed(Struct, frozen=True, gc=False):
    path: str
    algorithm: str
    """Empty, like the value, if the line gives no digest."""
    value: str
    where: str
    assumed: bool = False
    """Only the digest's length tells its algorithm."""
    kind: Literal["file", "stem", "folder", "history"] = "file"
    """A stem is a file's name that may lack its extension. A history holds the list's own files."""
    optional: bool = False
    """Its absence is no fault."""
    fault: str = ""
    """What the list itself shows to be wrong with it."""
    size: int | None = None
    """Given only in place of a digest."""
    alias: str = ""
    """Another path that the line can be read to give."""


def algorithm_named(text: str) -> str | None:
    """Understand a heading or tag such as ``SHA-256``, ``md5sum`` or ``MD5 checksum``."""
    text = text.strip()
    return _algorithm_named(text) if len(text) <= _LONGEST_HEADING else None


@lru_cache(1024)  # a list may name the algorithm on every line
def _algorithm_named(text: str) -> str | None:
    bare = re.sub(r"checksum|digest|value|hex|sums?$|(?<!xx)hash|file", "", text.lower())
    return "crc32" if bare == "crc" else digests.known_algorithm(bare.replace("sha2-", "sha"))


def is_uncheckable(text: str) -> bool:
    """Say whether a word is the name of an algorithm in common use that is not one of ours."""
    return bool(_UNCHECKABLE.fullmatch(text)) and not algorithm_named(text)


def uncheckable(name: str, where: str) -> Refused:
    return Refused(
        f"{where}: the algorithm {name:.60} is not one that can be checked; "
        "check the files with the tool that made the list, and make a SHA-256 list of them"
    )


def required_algorithm(tag: str, where: str) -> str:
    if not (algorithm := algorithm_named(tag)):
        raise uncheckable(tag, where)
    return algorithm


def looks_like_digest(text: str) -> bool:
    """Eight digits do not, since they may as well be a date or a size."""
    return len(text) > 8 and has_digest_form(text)


def has_digest_form(text: str) -> bool:
    return len(text) in _BY_LENGTH and _HEX.fullmatch(text) is not None


def listed(path: str, algorithm: str | None, value: str, where: str) -> Listed:
    """Check a digest's form. With no algorithm given, its length decides."""
    value = value.strip()
    if not _HEX.fullmatch(value):
        is_number = re.search(r"\dE\+\d", value)
        spoiled = "; a spreadsheet has turned it into a number" if is_number else ""
        raise Refused(f"{where}: '{value:.140}' is not a hexadecimal digest{spoiled}")
    assumed, algorithm = not algorithm, algorithm or _BY_LENGTH.get(len(value))
    if algorithm is None:
        raise Refused(f"{where}: no known algorithm has digests of {len(value)} digits")
    if len(value) != digits(algorithm):
        raise Refused(f"{where}: {value:.140} does not have the length of a {algorithm} digest")
    if not path:
        raise Refused(f"{where}: there is a digest but no file name")
    return Listed(path, algorithm, value.lower(), where, assumed)


@cache
def digits(algorithm: str) -> int:
    return len(digests.new_hash(algorithm).hexdigest())
