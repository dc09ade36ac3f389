"""A store on an LTFS tape image."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core.errors import Conflict, NotFound, Refused
from sirf_core.store import Medium, Readable, Reader, Space, Stat, Store, check_key, chunks
from sirf_ltfs import conventions
from sirf_ltfs.format import locks, text
from sirf_ltfs.format.index import MAX_DEPTH, Folder, Node
from sirf_ltfs.format.room import Room
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.indexed_files import IndexedFiles
from sirf_ltfs.recognise import folders_in, is_image

if TYPE_CHECKING:
    from sirf_ltfs.format.writer import Writer


class ImageStore(Store):
    capabilities = conventions.CAPABILITIES

    def __init__(self, location: str) -> None:
        self._path = self.local_path = os.path.abspath(conventions.address(location))
        self._opened: Volume | None = None
        self._writer: Writer | None = None
        self._room: Room | None = None
        super().__init__(f"ltfs-image:{self._path}")

    @property
    def _volume(self) -> Volume:
        """The newest generation, or under the lock the one that is being made."""
        if self._opened is None or (self._writer is None and self._opened.tape.changed()):
            self.close()
            if names := list(self.cartridges()):
                raise conventions.is_a_library("ltfs-image", self._path, names)
            self._opened = Volume(self._path)
        return self._opened

    def describe(self) -> Medium:
        volume = self._volume
        self._room = self._writer.room if self._writer else self._room or Room(volume)
        room = self._room.measure()
        space = Space(
            free=room.free, capacity=room.capacity, block=room.block, per_object=room.per_file
        )
        cartridge = self.plain_files().cartridge()
        medium = conventions.medium(self._path, cartridge, space, volume.read_only())
        # A writer mends what can be mended before it adds anything.
        damage = () if self._writer else volume.damage
        return replace(medium, faults=tuple(f"{found}; run sirf tape check" for found in damage))

    def create(self) -> None:
        from sirf_ltfs.format.blank import format_image

        try:
            self.describe()
        except NotFound:
            with suppress(Conflict):
                format_image(self._path, rules=conventions.RULES)

    def put(
        self,
        key: str,
        source: bytes | Readable,
        *,
        size: int | None = None,
        metadata: Mapping[str, str] | None = None,
        atomic: bool = False,
        expect: str | None = None,
    ) -> None:
        *above, name = self._names(key)
        writer = self._writing()
        folder = writer.index.root
        while above and (child := folder.get(above[0])) is not None:
            if not isinstance(child, Folder):
                raise Refused(f"{self._subject(key)}: {above[0]} is not a folder")
            folder = child
            del above[0]
        if not above and isinstance(folder.children.get(name), Folder):
            raise Refused(f"{self._subject(key)} is a folder, not a stored object")
        node = writer.new_file()
        size = len(source) if isinstance(source, bytes) else size
        writer.fill(node, chunks(source), size, last=atomic)
        if metadata:
            node.xattrs = conventions.to_xattrs(metadata)
        for part in above:
            child = writer.new_folder()
            writer.link(folder, part, child)
            folder = child
        writer.link(folder, name, node)

    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        return self.plain_files().open(check_key(key), offset=offset, length=length, fresh=fresh)

    def plain_files(self) -> IndexedFiles:
        volume = self._volume
        return IndexedFiles(volume.index, volume)

    def cartridges(self) -> Mapping[str, Store]:
        """A folder of images stands for a library. One of them may be damaged past recognition."""
        names = [] if is_image(self._path) else folders_in(self._path)
        if not any(is_image(f"{self._path}/{name}") for name in names):
            return {}
        return {name: ImageStore(f"ltfs-image:{self._path}/{name}") for name in names}

    def lock_volume(self) -> None:
        with self.lock():
            writer = self._writing()
            writer.index.lock, writer.changed = "locked", True
            writer.commit()

    def stat(self, key: str) -> Stat:
        node = self._file(key)
        return Stat(size=node.length, modified=node.modified / 1e9, position=node.position)

    def list(self, folder: str = "") -> Iterator[str]:
        check_key(folder + "x")
        with suppress(NotFound):
            found = self._volume.index.root.find(folder)
            if isinstance(found, Folder):
                for name in tuple(found.children):
                    if folder + name != conventions.PARTS:
                        ending = "/" if isinstance(found.children.get(name), Folder) else ""
                        yield folder + name + ending

    def delete(self, key: str) -> None:
        with suppress(NotFound):
            self._file(key)
            writer = self._writing()
            folder, name = self._entry(key)
            del folder.children[name]
            writer.changed = True

    def get_metadata(self, key: str | None) -> dict[str, str]:
        node = self._volume.index.root if key is None else self._file(key)
        return conventions.from_xattrs(node.xattrs)

    def set_metadata(self, key: str | None, metadata: Mapping[str, str]) -> None:
        writer = self._writing()
        node = writer.index.root if key is None else self._file(key)
        xattrs = node.xattrs | conventions.to_xattrs(metadata)
        if xattrs != node.xattrs:
            node.xattrs = xattrs
            if key is not None:
                writer.link(*self._entry(key), node)
            writer.changed = True

    def sync(self) -> None:
        if self._writer:
            self._writer.commit()

    @contextmanager
    def lock(self) -> Iterator[None]:
        from sirf_ltfs.format.writer import open_writer

        if reason := self._volume.read_only():
            raise Refused(f"{self._path} cannot be written: {reason}")
        with locks.writing(self._path, wait=True):
            try:
                # A writer that was killed since the index was read has left records behind.
                if self._volume.tape.changed(thorough=True):
                    self.close()
                with open_writer(self._volume) as self._writer:
                    yield
            finally:
                self._writer = None
                self.close()

    def close(self) -> None:
        if self._opened and not self._writer:
            self._opened.close()
            self._opened = self._room = None

    def _writing(self) -> Writer:
        if self._writer is None:
            raise Refused(f"{self._path} can be changed only while its lock is held")
        return self._writer

    def _subject(self, key: str) -> str:
        return f"{key} in {self._path}"

    def _names(self, key: str) -> tuple[str, ...]:
        try:
            names = tuple(map(text.stored_name, check_key(key).split("/")))
        except ValueError as error:
            raise Refused(f"{key!r} cannot be stored on tape: {error}") from error
        if len(names) > MAX_DEPTH:
            raise Refused(f"{key!r} cannot be stored on tape: it is too many folders deep")
        return names

    def _entry(self, key: str) -> tuple[Folder, str]:
        above, _, name = text.normal(key).rpartition("/")
        folder = self._volume.index.root.find(above)
        assert isinstance(folder, Folder)
        return folder, name

    def _file(self, key: str) -> Node:
        check_key(key)
        node = self._volume.index.root.find(key)
        if node is None or isinstance(node, Folder):
            raise NotFound(f"there is no {self._subject(key)}")
        return node
