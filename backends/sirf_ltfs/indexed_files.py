"""The files of an image, or of an index that was saved as a file, as a file system."""

from __future__ import annotations

from collections.abc import Iterator

from msgspec.structs import replace

from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.store import Cartridge, PlainFile, PlainFiles, Reader
from sirf_ltfs.conventions import identity
from sirf_ltfs.format import digests
from sirf_ltfs.format.index import Folder, Index, Node
from sirf_ltfs.format.volume import Volume


class IndexedFiles(PlainFiles):
    def __init__(self, index: Index, volume: Volume | None = None) -> None:
        self._index, self._volume = index, volume

    def cartridge(self) -> Cartridge:
        head, volume = self._index.head, self._volume
        found = Cartridge(volume=head.uuid, name=self._index.name, generation=head.generation)
        if volume is None:
            return replace(found, is_present=False)
        return replace(
            found, serial=volume.serial, block_size=volume.label.block_size, health=volume.health
        )

    def find(self, name: str) -> PlainFile | None:
        node = self._index.root.find(name)
        return None if node is None else _described(name, node)

    def walk(self, folder: str = "") -> Iterator[PlainFile]:
        found = self._index.root.find(folder)
        if isinstance(found, Folder):
            yield from (_described(*pair) for pair in found.walk(folder and f"{folder}/"))

    def open(
        self, name: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        if self._volume is None:
            raise Refused("a saved index holds no file's bytes")
        subject, node = f"{name} in {self._volume.path}", self._index.root.find(name)
        if node is None or isinstance(node, Folder):
            raise NotFound(f"there is no {subject}")
        if node.target is not None:
            raise Damaged(f"{subject} is a link, not a stored object")
        stop = node.length if length is None else min(offset + length, node.length)
        return _FileReader(self._volume, node, subject, offset, stop, fresh)


def _described(name: str, node: Node) -> PlainFile:
    return PlainFile(
        name=name,
        kind=node.kind,
        size=node.length,
        mtime_ns=node.modified,
        target=node.target,
        position=node.position,
        identity=identity(node.uid, node.position, node.length),
        digests=digests.usable(node.xattrs) if node.kind == "file" else {},
        unfinished=node.unfinished,
    )


class _FileReader:
    __slots__ = ("_fresh", "_node", "_offset", "_stop", "_subject", "_volume")

    def __init__(
        self, volume: Volume, node: Node, subject: str, offset: int, stop: int, fresh: bool
    ) -> None:
        self._volume, self._node, self._subject = volume, node, subject
        self._offset, self._stop, self._fresh = offset, stop, fresh

    def read(self, size: int, /) -> bytes:
        size = min(size, self._stop - self._offset)
        try:
            data = self._volume.read(self._node, self._offset, size, fresh=self._fresh)
        except Damaged as error:
            raise Damaged(f"{self._subject}: {error}") from error
        self._offset += len(data)
        return data

    def close(self) -> None:
        pass
