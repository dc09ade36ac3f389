"""Sizes and durations as people type and read them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from sirf_core.errors import Refused

_SIZE = re.compile(r"(\d+(?:\.\d+)?) *(?:([KMGTP])(i?B|i)?|B)?", re.IGNORECASE)
_DURATION = re.compile(r"(\d+(?:\.\d+)?) *([a-z]+?)s?", re.IGNORECASE)
_SHARE = re.compile(r"([0-9]{1,3}(?:\.[0-9]{1,2})?) ?%")
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
    **dict.fromkeys(("w", "week"), 7 * 86400),
    **dict.fromkeys(("mo", "month"), 30 * 86400),
    **dict.fromkeys(("y", "yr", "year"), 365 * 86400),
}


def parse_size(text: str) -> int:
    """Return the bytes in ``4096``, ``100M`` or ``1.5GiB`` (powers of 1024) or ``2TB`` (1000)."""
    match = _SIZE.fullmatch(text.strip())
    if not match:
        raise Refused(f"'{text}' is not a size; write it like 4096, 100M, 1.5GiB or 2TB")
    base = 1000 if (match[3] or "").upper() == "B" else 1024
    power = "KMGTP".index(match[2].upper()) + 1 if match[2] else 0
    return int(float(match[1]) * base**power)


def parse_rate(rate: int | str) -> int:
    """Return the bytes a second in ``10M`` or ``500K/s``."""
    per_second = parse_size(rate.removesuffix("/s")) if isinstance(rate, str) else rate
    if per_second < 1024:
        raise Refused(f"a limit of {rate} is less than 1K a second; write it like 500K or 10M")
    return per_second


def parse_duration(text: str) -> float:
    """Return the seconds in ``90s``, ``30min``, ``2h``, ``7d``, ``6mo`` or ``1y``."""
    match = _DURATION.fullmatch(text.strip())
    if text.strip() == "0":
        return 0.0
    if match and match[2] == "m":
        raise Refused(f"'{text}' could be read in more than one way; write min, mo or M")
    if not match or match[2].lower() not in _SECONDS:
        raise Refused(f"'{text}' is not a length of time; write it like 90s, 30min, 2h, 7d or 1y")
    return float(match[1]) * _SECONDS[match[2].lower()]


def parse_share(text: str) -> float:
    """Return the per cent of parity in ``5%``, and 0 for ``none``."""
    if not isinstance(text, str):
        raise Refused(f"a share of parity is text, like '5%', and not {text!r}")
    if text.strip().lower() == "none":
        return 0
    match = _SHARE.fullmatch(text.strip())
    if not match or not (float(match[1]) == 0 or 1 <= float(match[1]) <= 100):
        raise Refused(f"'{text}' is not a share of parity; write 1% to 100%, like 5%, or none")
    return float(match[1])


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} PiB"


def some_of(texts: Sequence[str], most: int = 5) -> str:
    """Return ``a, b`` or ``a, b, c and 12 more``."""
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def count(number: int, noun: str, plural: str | None = None) -> str:
    """Return ``1 file`` or ``1,204 files``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
