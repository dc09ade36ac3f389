"""Media hash lists: MHL 1, and ASC MHL with its generations and nested histories."""

from __future__ import annotations

import codecs
import hashlib
import os
import posixpath
from collections.abc import Iterator

from lxml import etree
from msgspec.structs import replace

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.list_file import ListFile, open_list
from sirf_core.intake.listed import Listed, algorithm_named, listed
from sirf_core.model import names

_BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
# Elements that are read whole, each about one file, folder or hash list.
_RECORDS = ("hash", "directoryhash", "hashlistreference")
# Small, because all that is fed becomes a tree before any of it can be counted.
_FEED = 64 << 10
_UTF32_MARKS = {codecs.BOM_UTF32_LE: "UTF-32LE", codecs.BOM_UTF32_BE: "UTF-32BE"}
Element = etree._Element


def read_mhl(listing: ListFile) -> list[Listed]:
    """Return each file's first good digest. A chain file stands for all its generations."""
    history = _History(listing.path)
    history.read(listing, "", 0)
    # A failure counts only where no generation says what the digest should have been.
    return [
        item
        for of_file in history.known.values()
        for item in [item for item in of_file if item.value] or of_file
    ]


class _History:
    """What the hash lists read so far say. The limits hold for all of them together."""

    def __init__(self, path: str) -> None:
        self.known: dict[str, tuple[Listed, ...]] = {}
        """For each path, one item of each algorithm."""
        self._path, self._seen = path, {os.path.realpath(path)}
        self._elements = self._entries = self._references = 0

    def read(self, listing: ListFile, prefix: str, depth: int) -> None:
        name, folder = os.path.basename(listing.path), os.path.dirname(listing.path)
        referred: list[tuple[str, str | None, str]] = []
        for kind, element in self._records(listing):
            where = f"{name}, line {element.sourceline}"
            if path := element.findtext("{*}path") or element.findtext("{*}file") or "":
                limits.check_path(prefix + path, where, limits.CHECK_LIST)
                self._entries += 1
            if kind == "hash":
                self._take(element, prefix, prefix + path, where)
            elif kind == "hashlist":
                referred.append((_beside(folder, path, name), self._c4(element, where), prefix))
            elif kind == "hashlistreference":
                nested = _beside(os.path.join(folder, os.pardir), path, name)
                inner = posixpath.join(prefix, posixpath.dirname(posixpath.dirname(path)), "")
                referred.append((nested, self._c4(element, where), inner))
        for path, digest, inner in referred:
            self._follow(path, digest, inner, depth + 1)

    def _c4(self, reference: Element, where: str) -> str | None:
        """Count a reference to a hash list, and return the SHA-512 that it gives for it."""
        self._references += 1
        if self._references > limits.GENERATIONS:
            limit = f"{limits.GENERATIONS:,} generations"
            raise limits.exceeded(self._path, limit, "give the file of one generation instead")
        c4 = reference.findtext("{*}c4")
        return _c4_to_hex(c4, where) if c4 else None

    def _follow(self, path: str, digest: str | None, prefix: str, depth: int) -> None:
        if (real := os.path.realpath(path)) in self._seen:
            return
        self._seen.add(real)
        if depth > limits.HISTORY_DEPTH:
            limit = f"{limits.HISTORY_DEPTH} nested histories"
            raise limits.exceeded(self._path, limit, "add the inner folders by themselves")
        with open_list(path, allow_pipe=False) as listing:
            if digest and digest != _sha512(listing):
                raise Refused(
                    f"{path} has been changed: it does not have the C4 digest recorded for it"
                )
            self.read(listing, prefix, depth)

    def _take(self, element: Element, prefix: str, path: str, where: str) -> None:
        if before := element.findtext("{*}previousPath"):
            renamed = self.known.pop(prefix + before, ())
            self.known[path] = tuple(replace(item, path=path) for item in renamed)
        of_file = {item.algorithm: item for item in self.known.get(path, ())}
        for item in _hashes(element, path, where):
            if item.algorithm not in of_file or not of_file[item.algorithm].value:
                of_file[item.algorithm] = item
        if of_file:
            self.known[path] = tuple(of_file.values())  # a quarter of the size of the dict
        if len(self.known) > limits.LIST_ENTRIES:
            limit = f"{limits.LIST_ENTRIES:,} entries"
            raise limits.exceeded(self._path, limit, limits.SPLIT_LIST)

    def _records(self, listing: ListFile) -> Iterator[tuple[str, Element]]:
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
                        wanted = _records_in(element, path)
                    elif record is None and _tag(element) in wanted:
                        record = element
                    continue
                depth -= 1
                if element is record:
                    yield _tag(element), element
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
        if self._elements > limits.SPARE_ELEMENTS + limits.ELEMENTS_PER_ENTRY * self._entries:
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


def _records_in(root: Element, path: str) -> tuple[str, ...]:
    if root.getroottree().docinfo.internalDTD is not None:
        raise Refused(f"{path} has a DOCTYPE; entities and outside files are never loaded")
    if _tag(root) == "ascmhldirectory":
        return ("hashlist",)
    if _tag(root) != "hashlist":
        raise Refused(f"{path} is XML, but not a media hash list")
    return _RECORDS


def _tag(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]


def _drop(element: Element) -> None:
    """Free what has been read. The element and its tail stay, as the parser may be at them."""
    element.clear(keep_tail=True)
    if (parent := element.getparent()) is not None:
        while element.getprevious() is not None:
            del parent[0]


def _beside(folder: str, relative: str, name: str) -> str:
    if not names.is_relative_path(relative):
        raise Refused(f"{name} refers to '{relative}', which is outside its folder")
    return os.path.join(folder, relative)


def _sha512(listing: ListFile) -> str:
    state = hashlib.sha512()
    for piece in listing.pieces():
        state.update(piece)
    return state.hexdigest()


def _hashes(element: Element, path: str, where: str) -> Iterator[Listed]:
    for child in element.iterchildren(etree.Element):
        tag, value = _tag(child), (child.text or "").strip()
        algorithm = algorithm_named(tag)
        if tag == "c4":
            algorithm, value = "sha512", _c4_to_hex(value, where)
        elif tag == "xxhash" and value.isdecimal():  # MHL 1.0: 32 bits, in decimal
            algorithm, value = "xxh32", f"{int(value[:20]):08x}"
        elif tag == "xxhash64" and len(value) == 16:  # little-endian, unlike xxhash64be
            value = "".join(reversed([value[at : at + 2] for at in range(0, len(value), 2)]))
        if algorithm and child.get("action") == "failed":
            yield Listed(path, algorithm, "", where)
        elif algorithm:
            yield listed(path, algorithm, value, where)


def _c4_to_hex(text: str, where: str) -> str:
    """A C4 identifier is a SHA-512 in base 58."""
    text, number = text.strip(), 0
    if len(text) != 90 or not text.startswith("c4") or set(text[2:]) - set(_BASE58):
        raise Refused(f"{where}: '{text:.100}' is not a C4 identifier")
    for digit in text[2:]:
        number = number * 58 + _BASE58.index(digit)
    return f"{number:0128x}"
