"""Writes index XML, by building strings: a tree of elements would cost ten times as much."""

from __future__ import annotations

import re
from base64 import b64encode
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import IO

from sirf_ltfs.format import text
from sirf_ltfs.format.index import Folder, Head, Index, Location, Node
from sirf_ltfs.format.text import format_time, name_element

_PIECE = 1 << 20
_PLAIN = re.compile(rb"[ -%'-;=?-~]*")


class Tree:
    """The XML of a folder tree, made once and copied into each partition's index.

    Files for which ``movable`` is true are spelled out afresh for each copy, so their extents
    may change in between. ``spool`` holds the rest.
    """

    def __init__(self, index: Index, spool: IO[bytes], movable: Callable[[str, Node], bool]):
        self._index, self._spool = index, spool
        self._holes: list[tuple[int, str, Node]] = []
        spool.write(_folder_start(index.name, index.root))
        stack = [(index.root, index.root.items())]
        while stack:
            folder, children = stack[-1]
            for name, node in children:
                if isinstance(node, Folder):
                    spool.write(_folder_start(name, node))
                    stack.append((node, node.items()))
                    break
                if movable(name, node):
                    self._holes.append((spool.tell(), name, node))
                else:
                    spool.write(_file(name, node))
            else:
                stack.pop()
                spool.write(folder.unknown.get("contents", b"") + b"</contents>\n")
                spool.write(folder.unknown.get("", b"") + b"</directory>\n")
        self.size = spool.tell()

    @property
    def movable(self) -> list[Node]:
        return [node for _, _, node in self._holes]

    def index_xml(self, head: Head) -> Iterator[bytes]:
        """Yield a whole index that starts with ``head``."""
        yield _preface(self._index, head)
        self._spool.seek(0)
        for offset, name, node in self._holes:
            yield from self._copy(offset)
            yield _file(name, node)
        yield from self._copy(self.size)
        yield self._index.unknown.get("", b"") + b"</ltfsindex>\n"

    def _copy(self, stop: int) -> Iterator[bytes]:
        while piece := self._spool.read(min(_PIECE, stop - self._spool.tell())):
            yield piece


def _preface(index: Index, head: Head) -> bytes:
    lines = [
        f'{text.DECLARATION}<ltfsindex version="{text.VERSION}">',
        f"<creator>{text.escape(head.creator)}</creator>",
        f"<comment>{text.escape(head.comment)}</comment>" if head.comment.strip() else "",
        f"<volumeuuid>{head.uuid}</volumeuuid>",
        f"<generationnumber>{head.generation}</generationnumber>",
        f"<updatetime>{format_time(head.updated)}</updatetime>",
        _location("location", head.location),
        _location("previousgenerationlocation", head.previous) if head.previous else "",
        f"<allowpolicyupdate>{str(index.allow_policy_update).lower()}</allowpolicyupdate>",
    ]
    policy = index.unknown.get("dataplacementpolicy", b"").decode()
    if index.rules:
        names = "".join(name_element("name", name) for name in index.rules.names)
        names += index.unknown.get("indexpartitioncriteria", b"").decode()
        criteria = f"<size>{index.rules.size}</size>{names}"
        policy = f"<indexpartitioncriteria>{criteria}</indexpartitioncriteria>{policy}"
    lines += [
        f"<dataplacementpolicy>{policy}</dataplacementpolicy>" if policy else "",
        f"<highestfileuid>{index.highest_uid}</highestfileuid>",
        f"<volumelockstate>{index.lock}</volumelockstate>",
    ]
    return "".join(f"{line}\n" for line in lines if line).encode()


def _location(tag: str, where: Location) -> str:
    inside = f"<partition>{where.partition}</partition><startblock>{where.block}</startblock>"
    return f"<{tag}>{inside}</{tag}>"


def _common(node: Node) -> str:
    return (
        f"<readonly>{'true' if node.readonly else 'false'}</readonly>"
        f"<creationtime>{format_time(node.created)}</creationtime>"
        f"<changetime>{format_time(node.changed)}</changetime>"
        f"<modifytime>{format_time(node.modified)}</modifytime>"
        f"<accesstime>{format_time(node.accessed)}</accesstime>"
        f"<backuptime>{format_time(node.backed_up)}</backuptime>"
        f"<fileuid>{node.uid}</fileuid>{_xattrs(node)}"
    )


def _folder_start(name: str, folder: Folder) -> bytes:
    return f"<directory>{name_element('name', name)}{_common(folder)}<contents>\n".encode()


def _file(name: str, node: Node) -> bytes:
    data = ""
    for extent in node.extents:
        data += (
            f"<extent><fileoffset>{extent.offset}</fileoffset>"
            f"<partition>{extent.partition}</partition><startblock>{extent.block}</startblock>"
            f"<byteoffset>{extent.skip}</byteoffset><bytecount>{extent.size}</bytecount>"
            f"{extent.unknown.decode()}</extent>"
        )
    rest = ""
    if node.unknown:
        data += node.unknown.get("extentinfo", b"").decode()
        rest = node.unknown.get("", b"").decode()
    if data:
        data = f"<extentinfo>{data}</extentinfo>"
    if node.target is not None:
        data += name_element("symlink", node.target)
    return (
        f"<file>{name_element('name', name)}<length>{node.length}</length>"
        f"{_common(node)}{data}{rest}</file>\n"
    ).encode()


def _xattrs(node: Node) -> str:
    values = node.xattrs.values()
    if values and not node.unknown and all(values) and _PLAIN.fullmatch(b"".join(values)):
        inside = (_template(tuple(node.xattrs)) % tuple(values)).decode()
    else:
        inside = "".join(
            f"<xattr>{name_element('key', key)}{_value(value)}"
            f"{node.unknown.get(f'xattr {key}', b'').decode()}</xattr>"
            for key, value in node.xattrs.items()
        )
        inside += node.unknown.get("extendedattributes", b"").decode()
    return inside and f"<extendedattributes>{inside}</extendedattributes>"


@lru_cache(maxsize=64)
def _template(keys: tuple[str, ...]) -> bytes:
    """Return the XML for attributes with these keys, which most files of a volume share."""
    elements = (name_element("key", key).replace("%", "%%") for key in keys)
    return "".join(f"<xattr>{key}<value>%b</value></xattr>" for key in elements).encode()


def _value(value: bytes) -> str:
    if not value:
        return "<value/>"
    decoded = value.decode(errors="surrogateescape")
    # Readers normalise text, so only what that leaves alone may be written as text.
    if text.NOT_XML.search(decoded) or text.normal(decoded) != decoded:
        return f'<value type="base64">{b64encode(value).decode()}</value>'
    return f"<value>{text.escape(decoded)}</value>"
