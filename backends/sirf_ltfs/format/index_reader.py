"""Reads index XML as a stream. Anything malformed is a ``ValueError`` that says what is wrong."""

from __future__ import annotations

from base64 import b64decode
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from operator import attrgetter
from typing import TYPE_CHECKING

from lxml import etree

from sirf_ltfs.format import index_lines, text
from sirf_ltfs.format.index import (
    LOCKS,
    MAX_DEPTH,
    Extent,
    Finding,
    Folder,
    Head,
    Index,
    Location,
    Node,
    Rules,
)
from sirf_ltfs.format.text import parse_flag, parse_number, parse_partition, parse_time

if TYPE_CHECKING:
    from lxml.etree import _Element as Element

MAX_ENTRY = 64 << 20
"""The most XML that may pass between one file or folder and the next."""

_ROOTS = ("ltfsindex", "ltfsincrementalindex")
_TIMES = ("creationtime", "changetime", "modifytime", "accesstime")
_ENTRY = {"name", "readonly", "fileuid", "backuptime", "extendedattributes", *_TIMES}
_FILE = frozenset({*_ENTRY, "length", "extentinfo", "symlink"})
_FOLDER = frozenset({*_ENTRY, "contents"})
_EXTENT = frozenset({"fileoffset", "partition", "startblock", "byteoffset", "bytecount"})
_XATTR = frozenset({"key", "value"})
_HEAD = {"volumeuuid", "generationnumber", "location", "previousgenerationlocation"}
_INDEX = frozenset(
    {
        *_HEAD,
        *("creator", "comment", "updatetime", "previousincrementallocation", "directory"),
        *("allowpolicyupdate", "dataplacementpolicy", "highestfileuid", "volumelockstate"),
    }
)


def read_head(pieces: Iterable[bytes]) -> Head:
    """Return what a full or incremental index says of itself, reading no further than needed."""
    with _faults():
        reader = _Reader(pieces)
        for event, element in reader.events():
            if event == "start" and element.getparent() is reader.top:
                before = {sibling.tag for sibling in element.itersiblings(preceding=True)}
                if before >= {*_HEAD, "updatetime"} or reader.top.tag != _ROOTS[0]:
                    break
            reader.take(event, element)
        return _head(reader.top)


def read_index(pieces: Iterable[bytes]) -> Index:
    with _faults():
        reader = _Reader(pieces)
        for event, element in reader.events():
            reader.take(event, element)
        return reader.index()


@contextmanager
def _faults() -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"<{error.args[0]}> is missing") from error
    except etree.LxmlError as error:
        raise ValueError(text.malformed(error)) from error


class _Level:
    """A folder whose end has yet to be read."""

    def __init__(self, element: Element) -> None:
        self.element = element
        self.folder = Folder.new(0, 0)
        self.spent: Element | None = None
        self.misfits: list[tuple[str, Node]] = []


class _Reader:
    top: Element

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = pieces
        self._size = self._skipped = self._highest = 0
        self._latest: str | None = None
        self._stack: list[_Level] = []
        self._root: tuple[str, Folder] | None = None
        self._mended: list[Finding] = []
        self._old = False
        self._serials = count(2)

    def events(self) -> Iterator[tuple[str, Element]]:
        """Yield the start and end of every file and folder, once ``top`` is known."""
        parser = etree.XMLPullParser(
            ("start", "end"),
            tag=(*_ROOTS, "directory", "file"),
            encoding="utf-8",
            resolve_entities=False,
            no_network=True,
            remove_comments=True,
            remove_pis=True,
            huge_tree=True,
        )
        prolog: bytes | None = b""
        last_event = 0
        for piece in self._for_the_parser():
            self._size += len(piece)
            fault = None
            try:
                parser.feed(piece)
            except etree.XMLSyntaxError as error:
                fault = error
            if prolog is not None:
                prolog += piece
                if b"<!DOCTYPE" in prolog.partition(b"<ltfs")[0]:
                    raise ValueError("it has a DOCTYPE, which no index may have")
            for event, element in parser.read_events():
                assert not isinstance(element, tuple | None)
                last_event = self._size
                if prolog is not None:
                    self._begin(element)
                    prolog = None
                elif element.tag not in _ROOTS:
                    yield event, element
            if fault:
                raise fault
            if self._size - last_event > (MAX_ENTRY if prolog is None else 1 << 16):
                raise ValueError("it is not an LTFS index, or one entry in it is far too large")
        parser.close()
        if prolog is not None:
            raise ValueError("it is not an LTFS index")

    def _for_the_parser(self) -> Iterator[bytes]:
        for piece in index_lines.split(self._pieces):
            if isinstance(piece, bytes):
                yield piece
                continue
            # Only the parser knows if these lines are entries or lie in, say, a comment. If it
            # takes the first for one, so are the others.
            self._latest = None
            yield piece[0].string.encode()
            if self._latest != piece[0][1] or self._old:
                yield "".join(line.string for line in piece[1:]).encode()
                continue
            for name, node in map(index_lines.entry, piece[1:]):
                self._highest = max(self._highest, node.uid)
                self._enter(name, node)
            self._skipped += sum(len(line.string) for line in piece[1:])

    def _begin(self, element: Element) -> None:
        if element.tag not in _ROOTS or element.getparent() is not None:
            raise ValueError("it is not an LTFS index")
        if element.getroottree().docinfo.doctype:
            raise ValueError("it has a DOCTYPE, which no index may have")
        self.top = element
        self._old = text.parse_version(element.get("version")).startswith("1.")

    def take(self, event: str, element: Element) -> None:
        stack = self._stack
        if element.tag == "file":
            if event == "end" and self._is_entry(element):
                self._add(element, *self._entry(element, Node.new(0, 0), _FILE))
        elif event == "start":
            if self._is_entry(element) or element.getparent() is self.top:
                if len(stack) > MAX_DEPTH:
                    raise ValueError(f"its folders are nested more than {MAX_DEPTH} deep")
                stack.append(_Level(element))
        elif stack and stack[-1].element is element:
            level = stack.pop()
            if level.spent is not None:
                _remove(level.spent)
            name, _ = self._entry(element, level.folder, _FOLDER)
            self._rename(level)
            if stack:
                self._add(element, name, level.folder)
            else:
                self._root = name, level.folder

    def _is_entry(self, element: Element) -> bool:
        parent = element.getparent()
        if parent is None or parent.tag != "contents" or not self._stack:
            return False
        return parent.getparent() is self._stack[-1].element

    def _add(self, element: Element, name: str, node: Node) -> None:
        level, self._latest = self._stack[-1], name
        self._enter(name, node)
        # The parser may still be adding to the text after this element, so it goes a turn later.
        if level.spent is not None:
            _remove(level.spent)
        level.spent = element

    def _enter(self, name: str, node: Node) -> None:
        level = self._stack[-1]
        if name in level.folder.children or name in ("", ".", "..") or "/" in name or "\0" in name:
            level.misfits.append((name, node))
        else:
            level.folder.put(name, node)

    def _rename(self, level: _Level) -> None:
        """Keep entries whose names no file system could show, under names that it can."""
        for name, node in level.misfits:
            twice = name in level.folder.children
            stem = name.replace("/", "_").replace("\0", "_")[:200]
            new = f"{stem}~{node.uid}"
            while new in level.folder.children:
                new = f"{stem}~{node.uid}-{next(self._serials)}"
            level.folder.put(new, node)
            code, why = ("duplicate-name", "is used twice") if twice else ("bad-name", "is unsafe")
            self._mended.append(Finding(code, f"the name {name!r} {why}; shown as {new!r}"))

    def _entry(self, element: Element, node: Node, known: frozenset[str]) -> tuple[str, Node]:
        fields, unknown = _fields(element, known)
        name = _name(fields["name"])
        node.readonly = parse_flag(fields["readonly"].text)
        node.created = parse_time(fields["creationtime"].text)
        node.changed = parse_time(fields["changetime"].text)
        node.modified = parse_time(fields["modifytime"].text)
        node.accessed = parse_time(fields["accesstime"].text)
        backup = fields.get("backuptime")
        node.backed_up = node.created if backup is None else parse_time(backup.text)
        if self._old:
            node.uid = max(self._highest, 1) + 1 if self._stack else 1
        else:
            node.uid = parse_number(fields["fileuid"].text)
        self._highest = max(self._highest, node.uid)
        if unknown:
            node.unknown[""] = unknown
        if "extendedattributes" in fields:
            _xattrs(fields["extendedattributes"], node)
        if known is _FOLDER:
            for other in fields["contents"]:
                _keep(node.unknown, "contents", _xml(other))
            return name, node
        node.length = parse_number(fields["length"].text)
        if "extentinfo" in fields:
            self._extents(fields["extentinfo"], node)
        if "symlink" in fields:
            link = fields["symlink"]
            node.target = text.parse_name(link.text, link.get("percentencoded"))
        return name, node

    def _extents(self, element: Element, node: Node) -> None:
        stop = 0
        for child in element:
            if child.tag != "extent":
                _keep(node.unknown, "extentinfo", _xml(child))
                continue
            fields, unknown = _fields(child, _EXTENT)
            extent = Extent(
                stop if self._old else parse_number(fields["fileoffset"].text),
                parse_partition(fields["partition"].text),
                parse_number(fields["startblock"].text),
                parse_number(fields["byteoffset"].text),
                parse_number(fields["bytecount"].text),
                unknown,
            )
            stop = extent.stop
            if extent.size:
                node.extents.append(extent)
        node.extents.sort(key=attrgetter("offset"))

    def index(self) -> Index:
        head = _head(self.top)
        if head.incremental:
            raise ValueError("it is an incremental index, which holds only changes")
        fields, unknown = _fields(self.top, _INDEX)
        if self._root is None:
            raise KeyError("directory")
        index = Index(
            head=head,
            name=self._root[0],
            root=self._root[1],
            mended=self._mended,
            size=self._size + self._skipped,
        )
        _keep(index.unknown, "", unknown)
        stated = self._highest if self._old else parse_number(fields["highestfileuid"].text)
        index.highest_uid = max(stated, self._highest, 1)
        if stated < self._highest:
            detail = f"the highest file UID is given as {stated}, but {self._highest} is in use"
            index.mended.append(Finding("highest-uid", detail))
        if "allowpolicyupdate" in fields:
            index.allow_policy_update = parse_flag(fields["allowpolicyupdate"].text)
        if "volumelockstate" in fields:
            index.lock = (fields["volumelockstate"].text or "").strip()
            if index.lock not in LOCKS:
                raise ValueError(f"{index.lock[:40]!r} is not a lock state")
        for child in fields.get("dataplacementpolicy", ()):
            if child.tag != "indexpartitioncriteria":
                _keep(index.unknown, "dataplacementpolicy", _xml(child))
                continue
            names = tuple(map(_name, child.iterchildren("name")))
            index.rules = Rules(parse_number(child.findtext("size")), names)
            for other in child:
                if other.tag not in ("size", "name"):
                    _keep(index.unknown, "indexpartitioncriteria", _xml(other))
        return index


def _head(top: Element) -> Head:
    fields = {child.tag: child for child in top}
    previous = fields.get("previousgenerationlocation")
    return Head(
        uuid=text.parse_uuid(fields["volumeuuid"].text),
        generation=parse_number(fields["generationnumber"].text),
        location=_location(fields["location"]),
        previous=None if previous is None else _location(previous),
        updated=parse_time(fields["updatetime"].text),
        creator=top.findtext("creator") or "",
        comment=top.findtext("comment") or "",
        version=top.get("version") or "",
        incremental=top.tag != _ROOTS[0],
    )


def _location(element: Element) -> Location:
    partition = parse_partition(element.findtext("partition"))
    return Location(partition, parse_number(element.findtext("startblock")))


def _fields(element: Element, known: frozenset[str]) -> tuple[dict[object, Element], bytes]:
    """Return an element's children by tag, and the XML of those that are not ``known``."""
    fields: dict[object, Element] = {child.tag: child for child in element}
    if len(fields) == len(element) and known.issuperset(fields):
        return fields, b""
    unknown = []
    for child in element:
        if child.tag not in known:
            unknown.append(_xml(child))
        elif fields[child.tag] is not child:
            raise ValueError(f"<{child.tag!s}> appears twice in one <{element.tag!s}>")
    return fields, b"".join(unknown)


def _xattrs(element: Element, node: Node) -> None:
    for child in element:
        if child.tag != "xattr":
            _keep(node.unknown, "extendedattributes", _xml(child))
            continue
        fields, unknown = _fields(child, _XATTR)
        key, value = _name(fields["key"]), fields["value"]
        if unknown:
            node.unknown[f"xattr {key}"] = unknown
        data = (value.text or "").encode()
        form = value.get("type")
        if form == "base64":
            data = b64decode(b"".join(data.split()), validate=True)
        elif form not in (None, "text"):
            raise ValueError(f"{form!r:.40} is not a type of attribute value")
        node.xattrs[key] = data


def _name(element: Element) -> str:
    name = text.parse_name(element.text, element.get("percentencoded"))
    return name if name.isascii() else text.normal(name)


def _keep(unknown: dict[str, bytes], where: str, xml: bytes) -> None:
    if xml:
        unknown[where] = unknown.get(where, b"") + xml


def _xml(element: Element) -> bytes:
    return etree.tostring(element, encoding="unicode", with_tail=False).encode() + b"\n"


def _remove(element: Element) -> None:
    parent = element.getparent()
    if parent is not None:
        element.clear()
        parent.remove(element)
