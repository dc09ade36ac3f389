"""Printing, for the built-in commands and for those of plug-ins."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Sequence

import click

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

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


def say(line: str = "") -> None:
    """Print one line of a result."""
    sys.stdout.write(shown(line) + "\n")


def warn(line: str) -> None:
    """Print one line to standard error."""
    sys.stdout.flush()
    sys.stderr.write(f"sirf: {shown(line)}\n")


def say_json(value: object) -> None:
    """Print structs, lists and dicts as one line of JSON.

    A byte of a name that is not UTF-8 becomes a lone surrogate escape, as in Python.
    """
    import msgspec

    try:
        text = msgspec.json.encode(value).decode()
        if not text.isascii() and sys.stdout.encoding.lower() not in ("utf-8", "utf8"):
            text.encode("ascii")  # which raises, so that JSON's own escapes are used
    except UnicodeEncodeError:
        import json

        text = json.dumps(msgspec.to_builtins(value), separators=(",", ":"))
    sys.stdout.write(text + "\n")


def say_table(rows: Iterable[Sequence[str]]) -> None:
    """Print rows in aligned columns."""
    cells = [[shown(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        sys.stdout.write("  ".join(padded).rstrip() + "\n")
