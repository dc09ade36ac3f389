"""Text that is safe to show."""

from __future__ import annotations

import re

# Controls, bytes that were not UTF-8, and the marks that reorder text on a terminal.
_HIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


_SHORT = {"\n": r"\n", "\r": r"\r", "\t": r"\t"}


def shown(text: str) -> str:
    """Return text that is safe on one line of a terminal."""
    return _HIDDEN.sub(_escape, text)


def _escape(match: re.Match[str]) -> str:
    code = ord(match[0])
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:
        return _SHORT.get(match[0], f"\\x{code & 0xFF:02x}")
    return f"\\u{code:04x}"
