"""Printing, for the built-in commands and for those of plug-ins."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

import click

from sirf_core.cli import layout
from sirf_core.text import shown

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class NumberOption(click.Option):
    """An option whose help leaves out click's ``[1<=x<=256]``. An error still gives the range."""

    def get_help_extra(self, ctx: click.Context) -> click.types.OptionHelpExtra:
        extra = super().get_help_extra(ctx)
        extra.pop("range", None)
        return extra


def say(line: str = "") -> None:
    """Print one line of a result, as it is."""
    sys.stdout.write(shown(line) + "\n")


def tell(line: str, *whole: str) -> None:
    """Print a sentence. A terminal gets it wrapped between words, and never within ``whole``."""
    _write(sys.stdout, line, whole)


def _write(stream: TextIO, line: str, whole: Iterable[str]) -> None:
    lines = layout.wrapped(shown(line), layout.terminal_width(stream), map(shown, whole))
    stream.write("\n".join(lines) + "\n")


def warn(line: str, *whole: str) -> None:
    """Like ``tell``, to standard error."""
    sys.stdout.flush()
    _write(sys.stderr, f"sirf: {line}", whole)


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
    """Print rows in aligned columns: one line for each, unless a terminal is too narrow."""
    cells = [[shown(cell) for cell in row] for row in rows]
    for line in layout.table(cells, layout.terminal_width(sys.stdout)):
        sys.stdout.write(line + "\n")


def is_narrow() -> bool:
    """Say whether results go to a terminal on which a listing should leave room for names."""
    return (layout.terminal_width(sys.stdout) or 100) < 100
