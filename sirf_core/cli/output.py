"""Printing, for the built-in commands and for those of plug-ins."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence

import click

from sirf_core.text import shown

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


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
