"""Answers the kernel's FUSE requests from a ``Library``. No handler waits, so none interleave."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Sequence
from itertools import count

import pyfuse3
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, InodeT, XAttrNameT

from sirf_core.fuse.session import handler
from sirf_ltfs.format.index import Folder, Node
from sirf_ltfs.format.label import CREATOR
from sirf_ltfs.mount.drive import refusal
from sirf_ltfs.mount.library import Library
from sirf_ltfs.mount.tree import Tree

_NANOSECONDS = 1 << 63


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def _key(name: bytes, otherwise: int) -> str:
    if not name.startswith(b"user.") or name == b"user.":
        raise refusal(otherwise)
    return _text(name[5:])


class Operations(pyfuse3.Operations):
    """An inode number is the file's UID, and also serves as its handle."""

    def __init__(self, library: Library) -> None:
        super().__init__()
        self._library = library
        self._keeps_cache = "keep-cache" in library.drive.habits
        self._nodes: dict[int, Node] = {pyfuse3.ROOT_INODE: library.root}
        self._inodes: dict[Node, int] = {library.root: pyfuse3.ROOT_INODE}
        self._listings: dict[int, tuple[Folder, list[str]]] = {}
        self._spare = count(1 << 63)
        self._umask = os.umask(0)
        os.umask(self._umask)

    def _tree(self, inode: int) -> Tree:
        return self._library.tree(self._nodes[inode])

    def _folder(self, inode: int) -> Folder:
        folder = self._nodes[inode]
        if not isinstance(folder, Folder):
            raise refusal(errno.ENOTDIR)
        return folder

    def _entry(self, node: Node, name: bytes = b"") -> EntryAttributes:
        if node not in self._inodes:
            inode = node.uid if node.uid and node.uid not in self._nodes else next(self._spare)
            self._nodes[inode], self._inodes[node] = node, inode
        entry = EntryAttributes()
        entry.st_ino = InodeT(self._inodes[node])
        mode = stat.S_IFDIR | 0o777 if isinstance(node, Folder) else stat.S_IFREG | 0o666
        mode &= ~self._umask & ~(0o222 * node.readonly)
        entry.st_mode = pyfuse3.ModeT(mode if node.target is None else stat.S_IFLNK | 0o777)
        entry.st_size = node.length if node.target is None else len(node.target.encode())
        entry.st_blksize, entry.st_blocks = 1 << 17, -(-node.length // 512)
        entry.st_uid, entry.st_gid = os.getuid(), os.getgid()
        entry.st_atime_ns, entry.st_mtime_ns, entry.st_ctime_ns = (
            max(-_NANOSECONDS, min(time, _NANOSECONDS - 1))
            for time in (node.accessed, node.modified, node.changed)
        )
        # The kernel does not know that two spellings of an accent are one name.
        if not name.isascii():
            entry.entry_timeout = 0
        return entry

    @handler
    def lookup(self, parent: int, name: bytes, ctx: object) -> EntryAttributes:
        return self._entry(self._library.lookup(self._folder(parent), _text(name)), name)

    @handler
    def getattr(self, inode: int, ctx: object) -> EntryAttributes:
        return self._entry(self._nodes[inode])

    @handler
    def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: object,
    ) -> EntryAttributes:
        node = self._nodes[inode]
        if fields.update_size:
            self._tree(inode).truncate(node, attr.st_size)
        self._tree(inode).change(
            node,
            readonly=not attr.st_mode & 0o222 if fields.update_mode else None,
            accessed=attr.st_atime_ns if fields.update_atime else None,
            modified=attr.st_mtime_ns if fields.update_mtime else None,
        )
        return self._entry(node)

    @handler
    def readlink(self, inode: int, ctx: object) -> pyfuse3.FileNameT:
        return pyfuse3.FileNameT((self._nodes[inode].target or "").encode())

    @handler
    def opendir(self, inode: int, ctx: object) -> FileHandleT:
        handle, folder = next(self._spare), self._folder(inode)
        self._listings[handle] = folder, []
        return FileHandleT(handle)

    @handler
    def readdir(self, fh: int, start: int, token: pyfuse3.ReaddirToken) -> None:
        folder, names = self._listings[fh]
        if start == 0:
            names[:] = ".", "..", *folder.children
        for at in range(start, len(names)):
            if at < 2 or names[at] in folder.children:
                name = pyfuse3.FileNameT(names[at].encode())
                entry = self._entry(self._library.lookup(folder, names[at]), name)
                if not pyfuse3.readdir_reply(token, name, entry, at + 1):
                    return

    @handler
    def releasedir(self, fh: int) -> None:
        del self._listings[fh]

    @handler
    def open(self, inode: int, flags: int, ctx: object) -> FileInfo:
        if flags & os.O_TRUNC:
            self._tree(inode).truncate(self._nodes[inode], 0)
        elif flags & (os.O_WRONLY | os.O_RDWR):
            self._tree(inode).may_change(self._nodes[inode], adding=True)
        return FileInfo(fh=FileHandleT(inode), keep_cache=self._keeps_cache)

    @handler
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: object
    ) -> tuple[FileInfo, EntryAttributes]:
        node = self._library.create(self._folder(parent), _text(name), "file")
        node.readonly = not mode & 0o222
        entry = self._entry(node, name)
        return FileInfo(fh=FileHandleT(entry.st_ino), keep_cache=self._keeps_cache), entry

    @handler
    def mkdir(self, parent: int, name: bytes, mode: int, ctx: object) -> EntryAttributes:
        return self._entry(self._library.create(self._folder(parent), _text(name), "folder"), name)

    @handler
    def symlink(self, parent: int, name: bytes, target: bytes, ctx: object) -> EntryAttributes:
        node = self._library.create(self._folder(parent), _text(name), "link", _text(target))
        return self._entry(node, name)

    @handler
    def link(self, inode: int, parent: int, name: bytes, ctx: object) -> EntryAttributes:
        raise refusal(errno.EPERM)

    @handler
    def mknod(self, parent: int, name: bytes, mode: int, rdev: int, ctx: object) -> EntryAttributes:
        if not stat.S_ISREG(mode):
            raise refusal(errno.EPERM)
        return self._entry(self._library.create(self._folder(parent), _text(name), "file"), name)

    @handler
    def read(self, fh: int, offset: int, size: int) -> bytes:
        return self._tree(fh).read(self._nodes[fh], offset, size)

    @handler
    def write(self, fh: int, offset: int, data: bytes) -> int:
        self._tree(fh).write(self._nodes[fh], offset, data)
        return len(data)

    @handler
    def release(self, fh: int) -> None:
        pass

    @handler
    def unlink(self, parent: int, name: bytes, ctx: object) -> None:
        self._tree(parent).remove(self._folder(parent), _text(name))

    @handler
    def rmdir(self, parent: int, name: bytes, ctx: object) -> None:
        self._tree(parent).remove(self._folder(parent), _text(name))

    @handler
    def rename(
        self, parent: int, name: bytes, to: int, new: bytes, flags: int, ctx: object
    ) -> None:
        if flags & ~pyfuse3.RENAME_NOREPLACE:
            raise refusal(errno.EINVAL)
        folders = self._folder(parent), self._folder(to)
        if self._tree(parent) is not self._tree(to):
            raise refusal(errno.EXDEV)
        self._tree(parent).rename(
            folders[0], _text(name), folders[1], _text(new), replace=not flags
        )

    @handler
    def statfs(self, ctx: object) -> pyfuse3.StatvfsData:
        trees, answer = self._library.trees, pyfuse3.StatvfsData()
        rooms = [tree.free() for tree in trees]
        block = answer.f_bsize = answer.f_frsize = rooms[0].block
        answer.f_blocks = sum(room.capacity for room in rooms) // block
        answer.f_bfree = answer.f_bavail = sum(room.free for room in rooms) // block
        used = min(sum(tree.volume.index.highest_uid for tree in trees), 1 << 32)
        answer.f_files = used if "files-in-use" in self._library.drive.habits else 1 << 32
        answer.f_ffree = answer.f_favail = (1 << 32) - used
        answer.f_namemax = 255
        return answer

    @handler
    def getxattr(self, inode: int, name: bytes, ctx: object) -> bytes:
        node = self._nodes[inode]
        if name == b"user.ltfs.softwareProduct":  # which a library's own folder gives too
            return CREATOR.split()[0].encode()
        return self._library.tree(node, errno.ENODATA).get_attribute(
            node, _key(name, errno.ENODATA)
        )

    @handler
    def setxattr(self, inode: int, name: bytes, value: bytes, ctx: object) -> None:
        self._tree(inode).set_attribute(self._nodes[inode], _key(name, errno.ENOTSUP), value)

    @handler
    def removexattr(self, inode: int, name: bytes, ctx: object) -> None:
        self._tree(inode).remove_attribute(self._nodes[inode], _key(name, errno.ENODATA))

    @handler
    def listxattr(self, inode: int, ctx: object) -> Sequence[XAttrNameT]:
        node = self._nodes[inode]
        keys = () if node.target is not None else node.xattrs
        return [XAttrNameT(f"user.{key}".encode()) for key in keys if key and "\0" not in key]
