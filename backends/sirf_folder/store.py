"""A store in a local or network folder."""

from __future__ import annotations

import errno
import fcntl
import io
import logging
import os
import stat
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import IO, Any

from sirf_core import durability
from sirf_core.errors import Damaged, NotFound, Refused, SirfError, from_os_error, from_read_error
from sirf_core.store import (
    Capabilities,
    Leftover,
    Medium,
    Readable,
    Reader,
    Space,
    Stat,
    Store,
    check_key,
    chunks,
)

_log = logging.getLogger("sirf")
_TEMPORARY = ".sirf-part-"
_LOCK = ".sirf-lock"
_AHEAD, _BEHIND = 1 << 20, 8 << 20
_NEW = os.O_WRONLY | os.O_CREAT | os.O_EXCL
# O_NONBLOCK keeps a FIFO that was planted in the folder from hanging the reader.
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


class FolderStore(Store):
    capabilities = Capabilities(streams=min(os.cpu_count() or 1, 8), local=True, locks=True)

    def __init__(self, location: str) -> None:
        address = location.partition(":")[2]
        if not address:
            raise Refused("folder: needs a path after the colon")
        self._root = self.local_path = os.path.abspath(address)
        self._locked_fd: int | None = None
        super().__init__(f"folder:{self._root}")

    def describe(self) -> Medium:
        with self._errors(""):
            disk = os.statvfs(self._root + "/")
        block = disk.f_frsize or 4096
        space = Space(
            free=disk.f_bavail * block,
            capacity=disk.f_blocks * block,
            # Network file systems report their transfer size here, not what a file takes.
            block=min(block, 4096),
            per_object=128,
        )
        return Medium(
            kind="folder",
            read_only=None if os.access(self._root, os.W_OK) else "the folder is not writable",
            space=space if disk.f_blocks else None,
            path=self._root,
        )

    def create(self) -> None:
        if os.path.lexists(self._root) and not os.path.isdir(self._root):
            raise Refused(f"{self._root} is not a folder; choose another location")
        with self._errors(""):
            durability.make_folders(self._root)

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
        path = self._path(key)
        try:
            if "/" in key:
                durability.make_folders(os.path.dirname(path))
            if not atomic:
                try:
                    fd = os.open(path, _NEW, 0o666)
                except FileExistsError:
                    pass
                except OSError as error:
                    raise from_read_error(error, path) from error
                else:
                    self._fill(fd, path, source, sync=not self._syncs_at_once)
                    return
            self._replace(path, source)
        except OSError as error:
            raise from_os_error(error, path) from error

    def _replace(self, path: str, source: bytes | Readable) -> None:
        temporary = f"{self._root}/{_TEMPORARY}{os.urandom(8).hex()}"
        self._fill(os.open(temporary, _NEW, 0o666), temporary, source, sync=True)
        try:
            os.replace(temporary, path)
        except OSError as error:  # what has that name now cannot be looked up or let go of
            with suppress(OSError):
                os.unlink(temporary)
            raise from_read_error(error, path) from error
        durability.sync_folder(os.path.dirname(path))

    @staticmethod
    def _fill(fd: int, path: str, source: bytes | Readable, *, sync: bool) -> None:
        try:
            try:
                durability.write_sparse(fd, chunks(source))
                if sync:
                    os.fsync(fd)
            finally:
                os.close(fd)
        except BaseException:
            with suppress(OSError):
                os.unlink(path)
            raise

    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        path = self._path(key)
        return _FileReader(self._open(path, offset, length, fresh), path, offset, length)

    def read_ahead(self, keys: Sequence[str], *, fresh: bool = False) -> Collection[str]:
        started = set()
        for key in keys if hasattr(os, "posix_fadvise") else ():
            try:
                fd = os.open(self._path(key), _READ)
            except (OSError, Refused):
                continue
            try:
                if fresh:
                    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
                os.posix_fadvise(fd, 0, _AHEAD, os.POSIX_FADV_WILLNEED)
                started.add(key)
            except OSError:
                pass
            finally:
                os.close(fd)
        return started

    def open_seekable(self, key: str, *, fresh: bool = False) -> IO[bytes]:
        # A put replaces a file and never changes it, so the open file needs no copy.
        path = self._path(key)
        fd = self._open(path, 0, None, fresh)
        if not stat.S_ISREG(os.fstat(fd).st_mode):
            os.close(fd)
            raise Damaged(f"{path} is not a plain file")
        return io.BufferedReader(_StoredFile(fd, path))

    @staticmethod
    def _open(path: str, offset: int, length: int | None, fresh: bool) -> int:
        try:
            fd = os.open(path, _READ)
        except OSError as error:
            if error.errno == errno.ELOOP:
                raise Damaged(f"{path} is a link, not a stored object") from error
            raise from_read_error(error, path) from error
        if fresh:
            durability.drop_cache(fd, offset, length or 0)
        return fd

    def stat(self, key: str) -> Stat:
        with self._errors(key, from_read_error):
            found = os.lstat(self._path(key))
        if stat.S_ISDIR(found.st_mode):
            raise NotFound(f"{self._path(key)} is a folder, not a stored object")
        return Stat(size=found.st_size, modified=found.st_mtime)

    def list(self, folder: str = "") -> Iterator[str]:
        path = os.path.dirname(self._path(folder + "x"))
        with suppress(NotFound), self._errors(folder, from_read_error), os.scandir(path) as found:
            for item in found:
                if item.name != _LOCK and not item.name.startswith(_TEMPORARY):
                    ending = "/" if item.is_dir(follow_symlinks=False) else ""
                    yield folder + item.name + ending

    def delete(self, key: str) -> None:
        with suppress(NotFound), self._errors(key, from_read_error):
            os.unlink(self._path(key))

    def sync(self) -> None:
        with self._errors(""), durability.folder_fd(self._root) as fd:
            if self._syncs_at_once:
                durability.sync_file_system(fd if self._locked_fd is None else self._locked_fd)
                return
            os.fsync(fd)
            for name in self.list():
                if name.endswith("/") and name != "lost+found/":
                    durability.sync_folder(f"{self._root}/{name}")

    @contextmanager
    def lock(self) -> Iterator[None]:
        # A file, not the folder itself: NFS locks only what is open for writing.
        with self._errors(_LOCK):
            fd = os.open(f"{self._root}/{_LOCK}", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            with self._errors(_LOCK):
                try:
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    _log.warning("waiting for another writer of %s", self._root)
                    fcntl.flock(fd, fcntl.LOCK_EX)
            self._locked_fd = fd
            yield
        finally:
            self._locked_fd = None
            os.close(fd)

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        with self._errors(""), os.scandir(self._root) as found:
            for item in found:
                if item.name.startswith(_TEMPORARY) and (seen := item.stat()).st_mtime < before:
                    if remove:
                        os.unlink(item.path)
                    yield Leftover(name=item.name, size=seen.st_size, modified=seen.st_mtime)

    @cached_property
    def _syncs_at_once(self) -> bool:
        return durability.can_sync_at_once(self._root)

    def _path(self, key: str) -> str:
        path = f"{self._root}/{check_key(key)}"
        while "/" in key:
            key = key.rpartition("/")[0]
            if os.path.islink(f"{self._root}/{key}"):
                raise Refused(f"{self._root}/{key} is a link, which a container never holds")
        return path

    @contextmanager
    def _errors(
        self, key: str, meaning: Callable[[OSError, str], SirfError] = from_os_error
    ) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise meaning(error, os.path.join(self._root, key).rstrip("/")) from error


class _StoredFile(io.FileIO):
    """An open file that fails as a store does."""

    def __init__(self, fd: int, path: str) -> None:
        super().__init__(fd)
        self._path = path

    def readinto(self, buffer: Any) -> int | None:
        try:
            return super().readinto(buffer)
        except OSError as error:
            raise from_read_error(error, self._path) from error

    def readall(self) -> bytes:
        return b"".join(iter(self._piece, b""))

    def _piece(self) -> bytes:
        return io.RawIOBase.read(self, 1 << 16) or b""


class _FileReader:
    """Reads a range of an open file.

    A long read lets go of what it has passed. That spares the cache, and using the same pages
    again is several times faster than finding new ones.
    """

    __slots__ = ("_end", "_fd", "_kept_from", "_offset", "_path")

    def __init__(self, fd: int, path: str, offset: int, length: int | None) -> None:
        self._fd, self._path, self._offset = fd, path, offset
        self._end = None if length is None else offset + length
        self._kept_from = offset

    def read(self, size: int, /) -> bytes:
        if self._end is not None:
            size = min(size, self._end - self._offset)
        try:
            data = os.pread(self._fd, size, self._offset)
        except OSError as error:
            raise from_read_error(error, self._path) from error
        self._offset += len(data)
        if self._offset - self._kept_from >= _BEHIND:
            durability.drop_cache(self._fd, self._kept_from, self._offset - self._kept_from)
            self._kept_from = self._offset
        return data

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)
