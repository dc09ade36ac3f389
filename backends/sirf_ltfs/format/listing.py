"""Lists an image, or an index that was saved as a file."""

from __future__ import annotations

import codecs
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from typing import BinaryIO

from msgspec import Struct

from sirf_core.errors import Damaged, NotFound, Refused
from sirf_ltfs.format import text
from sirf_ltfs.format.index import Finding, Folder, Index, Node
from sirf_ltfs.format.index_reader import read_index
from sirf_ltfs.format.survey import Survey
from sirf_ltfs.format.tape import os_errors
from sirf_ltfs.format.volume import Volume, open_tape
from sirf_ltfs.recognise import is_image


class Entry(Struct, frozen=True, kw_only=True):
    name: str
    kind: str
    """``file``, ``folder`` or ``link``."""
    size: int
    modified: str
    mtime_ns: int
    uid: int
    readonly: bool
    partition: str | None
    startblock: int | None
    target: str | None
    xattrs: dict[str, bytes]
    unfinished: bool = False
    """It was still open for writing when the index was made."""


class Generation(Struct, frozen=True, kw_only=True):
    generation: int
    written: str
    location: str
    creator: str
    comment: str


def generations(path: str | os.PathLike[str]) -> list[Generation]:
    """Describe every generation that has a full index on an image, oldest first."""
    with closing(open_tape(os.path.abspath(path))) as tape, tape.steady():
        survey = Survey(tape)
        heads = [found.head for letter in survey.numbers for found in survey.indexes(letter)]
    heads.sort(key=lambda head: (head.generation, head.location))
    latest = {head.generation: head for head in heads if not head.incremental}
    return [
        Generation(
            generation=head.generation,
            written=text.format_time(head.updated),
            location=str(head.location),
            creator=head.creator,
            comment=head.comment,
        )
        for head in latest.values()
    ]


def read_saved_index(path: str) -> Index:
    try:
        with os_errors(path), open(path, "rb") as file:
            index = read_index(_in_utf8(file))
    except (ValueError, LookupError) as error:
        raise Damaged(f"{path} is neither a tape image nor an index: {error}") from error
    for finding in index.mended:
        logging.getLogger("sirf").warning("%s: %s", path, finding)
    return index


def _in_utf8(file: BinaryIO) -> Iterator[bytes]:
    """Yield a document that an editor or a shell may have saved in another encoding."""
    start = file.read(1 << 16)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([-\w]+)", start)
    if b"\0" in start[:4]:
        encoding = "utf-16-le" if start[0] in b"<\xff" else "utf-16-be"
    else:  # which cannot be UTF-16, whatever it says
        encoding = declared[1].decode() if declared and b"16" not in declared[1] else "utf-8"
    texts = codecs.iterdecode(chain([start], iter(partial(file.read, 1 << 16), b"")), encoding)
    first = re.sub(r"^\ufeff?\s*(?:<\?xml[^>]*>\s*)?", "", next(texts, ""))
    return (piece.encode() for piece in chain([text.DECLARATION + first], texts))


class Listing:
    """The entries at or below some paths, in name order."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        names: Sequence[str] = (),
        *,
        generation: int | None = None,
    ) -> None:
        path = os.fspath(path)
        self._names = names
        if os.path.isfile(path) and not is_image(path):
            index = read_saved_index(path)
            if generation not in (None, index.head.generation):
                raise Refused(f"{path} holds only generation {index.head.generation}")
            damage = index.mended
        else:
            with Volume(path, generation) as volume:
                index, damage = volume.index, volume.damage
        self._root = index.root
        self.generation: int = index.head.generation
        self.damage: list[Finding] = damage
        """What was wrong with the labels or indexes, short of preventing the listing."""

    def __iter__(self) -> Iterator[Entry]:
        for name, node in select(self._root, self._names):
            first = node.extents[0] if node.extents else None
            yield Entry(
                name=name,
                kind=node.kind,
                size=node.length,
                modified=text.format_time(node.modified),
                mtime_ns=node.modified,
                uid=node.uid,
                readonly=node.readonly,
                partition=first.partition if first else None,
                startblock=first.block if first else None,
                target=node.target,
                xattrs=node.xattrs,
                unfinished=node.unfinished,
            )


def select(root: Folder, names: Sequence[str]) -> Iterator[tuple[str, Node]]:
    """Yield what lies at or below these paths, or everything. Raises ``NotFound`` first."""
    wanted: dict[str, Node] = {}
    for name in names or ("",):
        path = "/".join(part for part in text.normal(name).split("/") if part not in ("", "."))
        if (node := root.find(path)) is None:
            raise NotFound(f"the volume has no {name}; sirf tape ls shows what it has")
        wanted[path] = node
    for path, node in wanted.items():
        if not any(above in wanted for above in folders_above(path)):
            if path:
                yield path, node
            if isinstance(node, Folder):
                yield from node.walk(path and f"{path}/")


def folders_above(path: str) -> Iterator[str]:
    while path:
        path = path.rpartition("/")[0]
        yield path
