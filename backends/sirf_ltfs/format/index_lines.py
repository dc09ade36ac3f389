"""A short cut for the index reader: ordinary files, spelled one to a line as we write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import groupby

from sirf_ltfs.format.index import Extent, Node
from sirf_ltfs.format.text import parse_time

_TEXT, _NUMBER = r"[ -%'-;=?-~]+", r"([0-9]{1,18})"
_TIMES = ("creationtime", "changetime", "modifytime", "accesstime", "backuptime")
_LINE = re.compile(
    f"<file><name>({_TEXT})</name><length>{_NUMBER}</length><readonly>(true|false)</readonly>"
    + "".join(f"<{tag}>([-0-9T:.]{{29}}Z)</{tag}>" for tag in _TIMES)
    + f"<fileuid>{_NUMBER}</fileuid>(?:<extendedattributes>"
    f"((?:<xattr><key>{_TEXT}</key><value>{_TEXT}</value></xattr>)+)</extendedattributes>)?"
    "(?:<extentinfo><extent><fileoffset>0</fileoffset><partition>([a-z])</partition>"
    f"<startblock>{_NUMBER}</startblock><byteoffset>{_NUMBER}</byteoffset>"
    "<bytecount>([1-9][0-9]{0,17})</bytecount></extent></extentinfo>)?</file>\n"
)
_XATTR = re.compile("<key>([^<]+)</key><value>([^<]+)<")
_LONGEST = 1 << 16

Line = re.Match[str]


def split(pieces: Iterable[bytes]) -> Iterator[bytes | list[Line]]:
    """Yield the same bytes, with each run of such lines as a list."""
    rest = b""
    for piece in pieces:
        data = rest + piece
        cut = data.rfind(b"\n") + 1
        cut = len(data) if len(data) - cut > _LONGEST else cut
        data, rest = data[:cut], data[cut:]
        if b"</file>\n<file><name>" not in data:
            yield data
            continue
        lines = ((_LINE.fullmatch(line), line) for line in _lines(data))
        for plain, group in groupby(lines, key=lambda pair: pair[0] is not None):
            if plain:
                yield [match for match, _ in group if match]
            else:
                yield "".join(line for _, line in group).encode("latin-1")
    yield rest


def _lines(data: bytes) -> Iterator[str]:
    return (line.decode("latin-1") for line in data.splitlines(keepends=True))


def entry(line: Line) -> tuple[str, Node]:
    name, length, readonly, *times, uid, xattrs, partition, block, skip, size = line.groups()
    created, changed, modified, accessed, backed_up = map(parse_time, times)
    node = Node(int(uid), created, changed, modified, accessed, backed_up)
    node.readonly, node.length = readonly == "true", int(length)
    if xattrs:
        node.xattrs = {key: value.encode() for key, value in _XATTR.findall(xattrs)}
    if partition:
        node.extents = [Extent(0, partition, int(block), int(skip), int(size))]
    return name, node
