"""Answers the kernel's FUSE requests from a ``View``."""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import Callable
from itertools import count

import pyfuse3
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, FUSEError, InodeT, XAttrNameT

from sirf_core.fuse.session import handler
from sirf_core.fuse.view import CheckedFile, View, attributes
from sirf_core.model import names
from sirf_core.results import Finding
from sirf_core.store import Store

_TYPES = {"file": stat.S_IFREG, "folder": stat.S_IFDIR, "link": stat.S_IFLNK}
_USUAL_MODES = {"file": 0o444, "folder": 0o555, "link": 0o777}
_LATEST = (1 << 63) - 1


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, store: Store, view: View, tell: Callable[[Finding], None]) -> None:
        super().__init__()
        self._store, self._view, self._mounted = store, view, time.time_ns()
        self._tell, self._handles = tell, count(1)
        self._files: dict[int, CheckedFile] = {}
        self._listings: dict[int, list[tuple[bytes, int]]] = {}

    def _stat(self, node: int) -> EntryAttributes:
        entry, found = self._view.entry(node), EntryAttributes()
        kind = entry.kind if entry else "folder"
        mode = entry.mode if entry and entry.mode is not None else _USUAL_MODES[kind]
        when = entry.mtime_ns if entry and entry.mtime_ns is not None else self._mounted
        size = (entry.size or len(names.to_bytes(entry.target or ""))) if entry else 0
        found.st_ino = InodeT(node)
        # Whoever mounts owns everything, and can always read it.
        found.st_mode = pyfuse3.ModeT(_TYPES[kind] | mode & 0o1777 | _USUAL_MODES[kind] & 0o700)
        found.st_uid, found.st_gid = os.getuid(), os.getgid()
        found.st_size = min(max(size, 0), _LATEST)
        found.st_blocks, found.st_blksize = -(-found.st_size // 512), 1 << 17
        found.st_mtime_ns = found.st_atime_ns = found.st_ctime_ns = min(
            max(when, -_LATEST), _LATEST
        )
        return found

    @handler
    def lookup(self, parent_inode: InodeT, name: bytes, ctx: object = None) -> EntryAttributes:
        if node := self._view.children.get(parent_inode, {}).get(name):
            return self._stat(node)
        raise FUSEError(errno.ENOENT)

    @handler
    def getattr(self, inode: InodeT, ctx: object = None) -> EntryAttributes:
        return self._stat(inode)

    @handler
    def readlink(self, inode: InodeT, ctx: object = None) -> pyfuse3.FileNameT:
        entry = self._view.entry(inode)
        if not entry or not entry.target or "\0" in entry.target:
            raise FUSEError(errno.EINVAL)
        return names.to_bytes(entry.target)

    @handler
    def opendir(self, inode: InodeT, ctx: object = None) -> FileHandleT:
        handle = next(self._handles)
        self._listings[handle] = list(self._view.children[inode].items())
        return FileHandleT(handle)

    @handler
    def readdir(self, fh: FileHandleT, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        listing = self._listings[fh]
        for index in range(start_id, len(listing)):
            name, node = listing[index]
            if not pyfuse3.readdir_reply(token, name, self._stat(node), index + 1):
                break

    @handler
    def releasedir(self, fh: FileHandleT) -> None:
        del self._listings[fh]

    @handler
    def open(self, inode: InodeT, flags: int, ctx: object = None) -> FileInfo:
        entry = self._view.entry(inode)
        if entry is None or flags & os.O_ACCMODE != os.O_RDONLY:
            raise FUSEError(errno.EROFS)
        file, handle = CheckedFile(self._store, entry, self._tell), next(self._handles)
        self._files[handle] = file
        # Every open reads the store again, so that a read through the mount is a fixity check.
        return FileInfo(fh=FileHandleT(handle), keep_cache=False)

    @handler
    def read(self, fh: FileHandleT, off: int, size: int) -> bytes:
        return self._files[fh].read(off, size)

    @handler
    def release(self, fh: FileHandleT) -> None:
        self._files.pop(fh).close()

    def _attributes(self, node: int) -> dict[bytes, bytes]:
        entry = self._view.entry(node)
        return attributes(entry) if entry and entry.kind != "link" else {}

    @handler
    def listxattr(self, inode: InodeT, ctx: object = None) -> list[XAttrNameT]:
        return list(self._attributes(inode))

    @handler
    def getxattr(self, inode: InodeT, name: bytes, ctx: object = None) -> bytes:
        if (value := self._attributes(inode).get(name)) is None:
            raise FUSEError(pyfuse3.ENOATTR)
        return value

    @handler
    def statfs(self, ctx: object = None) -> pyfuse3.StatvfsData:
        found = pyfuse3.StatvfsData()
        found.f_bsize = found.f_frsize = 4096
        found.f_namemax = 1024
        return found
