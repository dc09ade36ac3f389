"""File operations on a volume, with the rules of LTFS and no FUSE. Refusals are ``OSError``."""

from __future__ import annotations

import errno
import time

from sirf_core.errors import Full
from sirf_ltfs.format import text
from sirf_ltfs.format.index import LOCKS, MAX_DEPTH, MAX_VALUE, Folder, Node
from sirf_ltfs.format.room import POSITION_COST, Free, Room
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.format.writer import Writer
from sirf_ltfs.mount import attributes
from sirf_ltfs.mount.attributes import APPEND_ONLY, IMMUTABLE
from sirf_ltfs.mount.drive import Drive, refusal


class Tree:
    """Without a writer, the volume is read-only."""

    def __init__(self, volume: Volume, writer: Writer | None, drive: Drive) -> None:
        self.drive = drive
        self.has_writer, self.sync_is_due = writer is not None, False
        self.volume, self.root, self._writer = volume, volume.index.root, writer
        self._room = writer.room if writer else Room(volume)
        self._locked = volume.locked
        self._parents: dict[Node, Folder] = {}

    @property
    def writer(self) -> Writer:
        if self._writer is None or self._locked:
            raise refusal(errno.EROFS)
        return self._writer

    def sync(self) -> None:
        self.sync_is_due = False
        if self._writer:
            self._writer.commit()

    def free(self) -> Free:
        """Return the room left in the units that the reference implementation would report."""
        room = self._room.measure()
        if self._room.capacity.data_bytes is not None or room.block != self.volume.label.block_size:
            return Free(room.free, room.capacity, 512)
        free, capacity = (n // room.block * POSITION_COST for n in (room.free, room.capacity))
        return Free(free, capacity, room.block)

    def _parent(self, folder: Folder) -> Folder:
        return self._parents.get(folder, self.root)

    def lookup(self, folder: Folder, name: str) -> Node:
        if name in (".", ".."):
            return folder if name == "." else self._parent(folder)
        name = text.normal(name)
        node = folder.pin(name)
        if node is None:
            raise refusal(errno.ENAMETOOLONG if len(name) > text.MAX_NAME else errno.ENOENT)
        if isinstance(node, Folder):
            self._parents[node] = folder
        return node

    def read(self, node: Node, offset: int, size: int) -> bytes:
        size = max(0, min(size, node.length - offset))
        if size and not self.drive.transfers(self, "Read", self._blocks(offset, size)):
            raise refusal(errno.EIO)
        return b"".join(self.volume.stream(node, offset, offset + size))

    def _blocks(self, offset: int, size: int) -> int:
        """Return how many blocks begin in a range."""
        block = self.volume.label.block_size
        return (offset + size - 1) // block - (offset - 1) // block

    def create(self, folder: Folder, name: str, kind: str, target: str | None = None) -> Node:
        writer, name = self.may_change(folder, adding=True), _new_name(name)
        if name in folder.children:
            raise refusal(errno.EEXIST)
        if kind == "folder" and self._depth(folder) >= MAX_DEPTH:
            raise refusal(errno.ENAMETOOLONG)
        try:
            text.check_text(target or "")
        except ValueError:
            raise refusal(errno.EINVAL) from None
        if self.drive.is_at_end or not self._room.measure().free:
            raise Full(f"{self.volume.path} is full")
        node = writer.new_folder() if kind == "folder" else writer.new_file()
        node.target = target
        self._enter(folder, name, node)
        return node

    def write(self, node: Node, offset: int, data: bytes) -> None:
        writer = self.may_change(node, adding=offset >= node.length)
        if not self.drive.transfers(self, "Write", self._blocks(offset, len(data))):
            self.sync()
            self._locked, self._writer = True, None
            writer.mark_write_error()
            raise refusal(errno.EIO)
        self.drive.take(len(data))
        writer.write(node, offset, data)

    def truncate(self, node: Node, length: int) -> None:
        self.may_change(node).truncate(node, length)

    def change(
        self, node: Node, *, readonly: bool | None, accessed: int | None, modified: int | None
    ) -> None:
        self.may_change(node, adding=True)
        node.readonly = node.readonly if readonly is None else readonly
        node.accessed = node.accessed if accessed is None else accessed
        node.modified = node.modified if modified is None else modified
        self._changed(node)

    def remove(self, folder: Folder, name: str) -> None:
        node = self.lookup(folder, name)
        self.may_change(folder)
        self.may_change(node)
        if isinstance(node, Folder) and node.children:
            raise refusal(errno.ENOTEMPTY)
        del folder.children[text.normal(name)]
        self._changed(folder, content=True)

    def rename(self, folder: Folder, name: str, to: Folder, new: str, *, replace: bool) -> None:
        node, new = self.lookup(folder, name), _new_name(new)
        for changed in (folder, node):
            self.may_change(changed)
        self.may_change(to, adding=True)
        if isinstance(node, Folder) and self._depth(to) > self._depth(folder):
            below = (path.count("/") + 1 for path, at in node.walk() if isinstance(at, Folder))
            if self._depth(to) + 1 + max(below, default=0) > MAX_DEPTH:
                raise refusal(errno.ENAMETOOLONG)
        if (old := to.pin(new)) is node:
            return
        if old is not None:
            if not replace:
                raise refusal(errno.EEXIST)
            self.remove(to, new)
        del folder.children[text.normal(name)]
        self._changed(folder, content=True)
        self._changed(node)
        self._enter(to, new, node)

    def get_attribute(self, node: Node, key: str) -> bytes:
        key = text.normal(key)
        if key in node.xattrs:
            return node.xattrs[key]
        if key == "ltfs.sync" and node is self.root:
            self.sync()
            return b""
        if key.startswith("ltfs."):
            self.drive.require_ready()
            value = attributes.of_any(self.volume, node).get(key[5:])
            if value is None and node is self.root:
                value = self._of_root().get(key[5:])
            if value is not None:
                return str(value).encode()
        raise refusal(errno.ENODATA)

    def _of_root(self) -> dict[str, object]:
        comment = self._writer.comment if self._writer else ""
        found = attributes.of_root(self.volume, self.free(), comment)
        if "decimal-lock" in self.drive.habits:  # with bits that are not the reference's
            found["volumeLockState"] = int(self.volume.lock_state, 16) << 8
        return found | {"mediaLoads": self.drive.loads.get(self, 0)} | self.drive.statistics

    def set_attribute(self, node: Node, key: str, value: bytes) -> None:
        if attributes.is_reserved(key):
            self._control(node, key, value)
            return
        self.may_change(None if key in (IMMUTABLE, APPEND_ONLY) else node, adding=True)
        if len(value) > MAX_VALUE:
            raise refusal(errno.ENOSPC)
        node.xattrs[_new_name(key)] = value
        self._room.index_size += len(key) + len(value) + 50
        self._changed(node)

    def remove_attribute(self, node: Node, key: str) -> None:
        if attributes.is_reserved(key):
            raise refusal(errno.EACCES)
        self.may_change(None if key in (IMMUTABLE, APPEND_ONLY) else node)
        if node.xattrs.pop(text.normal(key), None) is None:
            raise refusal(errno.ENODATA)
        self._changed(node)

    def _control(self, node: Node, key: str, value: bytes) -> None:
        word = value.decode(errors="surrogateescape").rstrip("\0")
        if node is not self.root:
            raise refusal(errno.EACCES)
        if key == "ltfs.sync" and "late-sync" in self.drive.habits:
            self.sync_is_due = True
        elif key == "ltfs.sync":
            self.sync()
        elif key == "ltfs.commitMessage":
            if text.NOT_XML.search(word):
                raise refusal(errno.EINVAL)
            self.writer.comment = word
        elif key == "ltfs.volumeName":
            self.writer.index.name = _new_name(word)
            self._changed(node)
        elif key == "ltfs.volumeLockState":
            self._lock(word)
        elif not self.drive.force(key, word):
            raise refusal(errno.EACCES)

    def _lock(self, word: str) -> None:
        if (
            self._writer is None
            or self.volume.index.lock == "permlocked"
            or self.volume.health.write_error
        ):
            raise refusal(errno.EROFS)
        if word.strip() not in ("0", "1", "2"):
            raise refusal(errno.EINVAL)
        self.volume.index.lock, self._locked = LOCKS[int(word)], int(word) > 0
        self._writer.changed = True
        self.sync()

    def may_change(self, node: Node | None, *, adding: bool = False) -> Writer:
        writer = self.writer
        for flag in (IMMUTABLE,) if adding else (IMMUTABLE, APPEND_ONLY):
            if node is not None and node.xattrs.get(flag) == b"1":
                raise refusal(errno.EACCES)
        return writer

    def _changed(self, node: Node, *, content: bool = False) -> None:
        node.changed = time.time_ns()
        if content:
            node.modified = node.changed
        self.writer.changed = True

    def _enter(self, folder: Folder, name: str, node: Node) -> None:
        folder.children[name] = node
        if isinstance(node, Folder):
            self._parents[node] = folder
        self._changed(folder, content=True)

    def _depth(self, folder: Folder) -> int:
        depth = 0
        while folder is not self.root:
            folder, depth = self._parent(folder), depth + 1
        return depth


def _new_name(name: str) -> str:
    try:
        return text.stored_name(name)
    except ValueError:
        too_long = len(text.normal(name)) > text.MAX_NAME
        raise refusal(errno.ENAMETOOLONG if too_long else errno.EINVAL) from None
