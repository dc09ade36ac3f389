"""How names, times and numbers are spelled in labels and indexes. Faults are ``ValueError``."""

from __future__ import annotations

import re
import unicodedata
from datetime import datetime, timedelta
from functools import lru_cache
from urllib.parse import quote, unquote

VERSION = "2.4.0"
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
MAX_NAME = 255
"""In code points."""

NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NEVER = re.compile("[\x00\x1f\ud800-\udfff\ufffe\uffff]")
_SPECIAL = re.compile("[\x00-\x1f:&<>\ufffe\uffff]")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_TIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?Z?", re.ASCII)
_EPOCH = datetime(1970, 1, 1)
_SECOND = timedelta(seconds=1)
_FIRST, _LAST = (datetime.min - _EPOCH) // _SECOND, (datetime.max - _EPOCH) // _SECOND


def malformed(error: Exception) -> str:
    """Word a parser's error, without a line number that means nothing on a tape."""
    why = re.sub(r",? line \d+(, column \d+)?| \(<string>.*", "", str(error).partition("\n")[0])
    return f"it is not well-formed XML ({why})"


def check_text(text: str) -> str:
    """Return a name or link target, if every LTFS can hold its characters."""
    if found := _NEVER.search(text):
        raise ValueError(f"LTFS cannot hold the character {found[0]!r}")
    return text


def normal(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def stored_name(name: str) -> str:
    """Return the form under which a new file or attribute name is kept."""
    name = normal(check_text(name))
    if "/" in name or len(name) > MAX_NAME:
        raise ValueError(f"an LTFS name has no '/' and at most {MAX_NAME} characters")
    return name


def escape(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return text.replace("\r", "&#13;")


def name_element(tag: str, text: str) -> str:
    """Return the element for a name, key, pattern or link target."""
    if not _SPECIAL.search(text):
        return f"<{tag}>{text}</{tag}>"
    # The reference implementation turns '/' into '_' in an encoded target, but takes a raw colon.
    if NOT_XML.search(text) or (":" in text and "/" not in text):
        return f'<{tag} percentencoded="true">{quote(text)}</{tag}>'
    return f"<{tag}>{escape(text)}</{tag}>"


def parse_name(text: str | None, encoded: str | None) -> str:
    if text and encoded and parse_flag(encoded):
        return unquote(text, errors="strict")
    return text or ""


def parse_flag(text: str | None) -> bool:
    word = (text or "").strip()
    if word not in ("false", "true", "0", "1"):
        raise ValueError(f"{word[:40]!r} is neither true nor false")
    return word in ("true", "1")


def parse_number(text: str | None) -> int:
    digits = (text or "").strip()
    if digits.isascii() and digits.isdigit() and len(digits) < 20 and int(digits) < 1 << 63:
        return int(digits)
    raise ValueError(f"{digits[:40]!r} is not a usable number")


def parse_partition(text: str | None) -> str:
    letter = (text or "").strip()
    if len(letter) != 1 or not "a" <= letter <= "z":
        raise ValueError(f"{letter[:40]!r} is not a partition")
    return letter


def parse_uuid(text: str | None) -> str:
    uuid = (text or "").strip().lower()
    if not _UUID.fullmatch(uuid):
        raise ValueError(f"{uuid[:40]!r} is not a UUID")
    return uuid


def parse_version(text: str | None) -> str:
    if not text or not re.fullmatch(r"[12]\.\d{1,3}(\.\d{1,3})?", text):
        raise ValueError(f"format version {(text or '')[:40]!r} is not one of LTFS 1.0 to 2.x")
    return text


@lru_cache(maxsize=64)
def parse_time(text: str | None) -> int:
    """Return nanoseconds since 1970."""
    match = _TIME.fullmatch((text or "").strip())
    if not match:
        raise ValueError(f"{(text or '')[:40]!r} is not a time")
    if match[1].startswith("0000"):
        return _FIRST * 10**9
    seconds = (datetime.fromisoformat(match[1]) - _EPOCH) // _SECOND
    return seconds * 10**9 + int((match[2] or "").ljust(9, "0"))


@lru_cache(maxsize=64)
def format_time(nanoseconds: int) -> str:
    seconds, fraction = divmod(nanoseconds, 10**9)
    return f"{_format_seconds(seconds)}.{fraction:09}Z"


@lru_cache(maxsize=256)
def _format_seconds(seconds: int) -> str:
    return (_EPOCH + min(max(seconds, _FIRST), _LAST) * _SECOND).isoformat()
