"""Fitting prose and tables to a terminal. Nothing is ever cut, and no word is broken.

What is still too long is left for the terminal to fold, which keeps it in one piece for copying.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TextIO
from unicodedata import combining, east_asian_width

_GAP, _INDENT = "  ", "    "
_NARROWEST_COLUMN = 24
_WHOLE = (
    r"(?<!\S)'[^']{1,60}'",  # what is to be typed
    r"[^\s/]*/[^,:;()]{0,120}?\.[A-Za-z0-9]{1,5}(?![\w/])",  # a path, which may have spaces
    r"(?<!\S)[\d,.]*\d [A-Za-z]+",  # a number and its unit
    r"(?<!\S)sirf [a-z]+",
    r"\([^()]{1,45}\)",
)


def terminal_width(stream: TextIO) -> int | None:
    """Return the columns of a terminal, or None for a pipe or a file."""
    if not stream.isatty():
        return None
    with suppress(ValueError):
        if (columns := int(os.environ.get("COLUMNS", ""))) > 0:
            return columns
    with suppress(OSError, ValueError):
        return os.get_terminal_size(stream.fileno()).columns or 80
    return 80


def cells(text: str) -> int:
    """Return the columns that text takes up."""
    if text.isascii():
        return len(text)
    return sum(0 if combining(c) else 2 if east_asian_width(c) in "WF" else 1 for c in text)


def words(text: str, whole: Iterable[str] = ()) -> list[str]:
    """Split at spaces, except within ``whole``, the command's arguments, and the like."""
    known = sorted({name for name in (*whole, *sys.argv[1:]) if " " in name}, key=len)
    kept = "|".join((*map(re.escape, reversed(known)), *_WHOLE))
    return re.findall(rf"(?:{kept}|[^ ])+", text)


def filled(pieces: Iterable[str], width: int, first: str = "", rest: str = _INDENT) -> list[str]:
    """Return lines with as many pieces as fit. They start with ``first``, and then ``rest``."""
    lines, line, is_bare = [], first, True
    for piece in pieces:
        if is_bare:
            line += piece
        elif cells(line) + 1 + cells(piece) <= width:
            line += f" {piece}"
        else:
            lines.append(line)
            line = rest + piece
        is_bare = False
    return [*lines, line]


def wrapped(text: str, width: int | None, whole: Iterable[str] = ()) -> list[str]:
    if width is None or cells(text) <= width:
        return [text]
    margin = " " * (len(text) - len(text.lstrip(" ")))
    return filled(words(text, whole), width, margin, margin + _INDENT)


def table(rows: Sequence[Sequence[str]], width: int | None) -> Iterator[str]:
    """Yield aligned rows. Only the last column is taken for prose, and may be wrapped.

    Columns for which a terminal has no room go on indented lines beneath each row.
    """
    widths = [max(map(cells, column)) for column in zip(*rows, strict=True)]

    def start(column: int) -> int:
        return sum(widths[:column]) + len(_GAP) * column

    def aligned(row: Sequence[str]) -> str:
        padded = (
            cell + " " * (wide - cells(cell)) for cell, wide in zip(row, widths, strict=False)
        )
        return _GAP.join(padded)

    last = len(widths) - 1
    if width is None or not rows or start(last) + widths[last] <= width:
        yield from (aligned(row).rstrip() for row in rows)
    elif width - start(last) >= _NARROWEST_COLUMN:
        for row in rows:
            head = aligned(row[:last]) + _GAP * bool(last)
            yield from map(str.rstrip, filled(words(row[last]), width, head, " " * start(last)))
    else:
        fit = max(1, sum(start(n) + widths[n] <= width for n in range(last)))
        for row in rows:
            yield aligned(row[:fit]).rstrip()
            # With the space that joins them, cells are as far apart as in the columns.
            pieces = [f"{cell} " for cell in row[fit:last] if cell] + words(row[last])
            if pieces:
                margin = " " * (len(row[0]) - len(row[0].lstrip(" "))) + _INDENT
                yield from map(str.rstrip, filled(pieces, width, margin, margin))
