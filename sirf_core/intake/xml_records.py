"""The records of an XML list of any size, one at a time. Nothing outside it is ever loaded."""

from __future__ import annotations

import codecs
from collections.abc import Iterator, Mapping

from lxml import etree

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.list_file import ListFile

# Small, because all that is fed becomes a tree before any of it can be counted.
_FEED = 64 << 10
_UTF32_MARKS = {codecs.BOM_UTF32_LE: "UTF-32LE", codecs.BOM_UTF32_BE: "UTF-32BE"}
Element = etree._Element


class Records:
    """The limits hold for all the lists that one of these reads, together."""

    def __init__(self, by_root: Mapping[str, tuple[str, ...]]) -> None:
        """``by_root`` names, for each root element, the elements that are read whole."""
        self._by_root, self._elements = by_root, 0
        self.entries = 0
        """The caller counts here the records that name a file."""

    def of(self, listing: ListFile) -> Iterator[tuple[str, Element]]:
        """Yield each record with its tag. It is dropped afterwards, as is everything else."""
        path, depth, held = listing.path, 0, 0
        wanted: tuple[str, ...] = ()
        record: Element | None = None
        for size, events in _parsed(listing):
            held += size
            for event, element in events:
                if event == "start":
                    depth += 1
                    self._count(path, depth)
                    if depth == 1:
                        wanted = _records_in(element, path, self._by_root)
                    elif record is None and tag_of(element) in wanted:
                        record = element
                    continue
                depth -= 1
                if element is record:
                    yield tag_of(element), element
                    record = None
                if record is None:
                    _drop(element)
                    held = 0
            if held > limits.XML_ITEM:
                limit = f"{limits.in_bytes(limits.XML_ITEM)} in one element"
                raise limits.exceeded(path, limit, limits.CHECK_LIST)

    def _count(self, path: str, depth: int) -> None:
        self._elements += 1
        if depth > limits.XML_DEPTH:
            raise limits.exceeded(path, f"{limits.XML_DEPTH} levels of nesting", limits.CHECK_LIST)
        if self._elements > limits.SPARE_ELEMENTS + limits.ELEMENTS_PER_ENTRY * self.entries:
            spare, each = limits.SPARE_ELEMENTS, limits.ELEMENTS_PER_ENTRY
            limit = f"{spare:,} elements, and {each} for each entry"
            raise limits.exceeded(path, limit, limits.CHECK_LIST)


def _parsed(listing: ListFile) -> Iterator[tuple[int, Iterator[tuple[str, Element]]]]:
    """Parse a little at a time, and yield the bytes taken and the starts and ends in them."""
    utf32 = _UTF32_MARKS.get(listing.start()[:4])  # which libxml2 would take for UTF-16
    parser = etree.XMLPullParser(
        ("start", "end"),
        encoding=utf32,
        resolve_entities=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )
    try:
        for number, piece in enumerate(listing.pieces()):
            if number == 0:
                piece = piece[4:] if utf32 else piece.lstrip(b" \t\r\n")
            for start in range(0, len(piece), _FEED):
                parser.feed(data := piece[start : start + _FEED])
                # lxml does not raise for an undefined entity, though parsing has stopped at it.
                for fault in parser.feed_error_log.filter_from_fatals():
                    raise Refused(
                        f"{listing.path} is not valid XML: {fault.message}, line {fault.line}"
                    )
                yield len(data), parser.read_events()
        parser.close()
        yield 0, parser.read_events()
    except etree.XMLSyntaxError as error:
        yield 0, parser.read_events()  # what came before may show a limit of ours to be the cause
        raise Refused(f"{listing.path} is not valid XML: {error.msg}") from error


def _records_in(
    root: Element, path: str, by_root: Mapping[str, tuple[str, ...]]
) -> tuple[str, ...]:
    if root.getroottree().docinfo.internalDTD is not None:
        raise Refused(f"{path} has a DOCTYPE; entities and outside files are never loaded")
    if tag_of(root) not in by_root:
        raise Refused(f"{path} is XML, but not a media hash list or DFXML")
    return by_root[tag_of(root)]


def tag_of(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]


def _drop(element: Element) -> None:
    """Free what has been read. The element and its tail stay, as the parser may be at them."""
    element.clear(keep_tail=True)
    if (parent := element.getparent()) is not None:
        while element.getprevious() is not None:
            del parent[0]
