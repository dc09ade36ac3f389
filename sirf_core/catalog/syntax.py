"""What the JSON and XML forms each provide."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Protocol, cast

from sirf_core.catalog.binding import Tree
from sirf_core.store import Readable


class Syntax(Protocol):
    """A module that writes a catalog with one entry a line, and reads any catalog."""

    SEPARATOR: bytes
    """Ends every entry's line but the last."""
    VALUE_START: bytes
    """Comes just before the text of every identifier and extension value."""
    VERSION_ID: tuple[bytes, bytes]
    """What stands around the stored name, at the end of an entry."""
    LAST_CHECK: bytes
    """Comes just before the date of the last check."""
    CHECKED_IN: tuple[bytes, bytes]
    """What stands around the commit of the last check. Only our own extension ends so."""

    def parse(self, source: Readable, head: Tree) -> Iterator[object]:
        """Yield each entry's tree, and put everything else in ``head``."""

    def head_line(self, head: Tree) -> bytes: ...

    def last_line(self, seal: str | None) -> bytes: ...

    def entry_line(self, entry: Tree) -> bytes: ...

    parse_entry: Callable[[bytes], object]

    def escape(self, text: str) -> bytes: ...


def syntax_named(name: str) -> Syntax:
    """Return the syntax for ``json`` or ``xml``, or for a file name."""
    form = "xml" if name.lower().endswith("xml") else "json"
    return cast(Syntax, import_module(f"sirf_core.catalog.{form}_syntax"))


def syntax_of(start: bytes) -> Syntax:
    """Return the syntax of a document that begins with these bytes."""
    is_xml = start.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"<")
    return syntax_named("xml" if is_xml else "json")
