"""A store on a tape that some LTFS implementation has mounted."""

from __future__ import annotations

import errno
import fcntl
import logging
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property

import xattr

from sirf_core import durability
from sirf_core.errors import Damaged, Full, NotFound, Refused, SirfError, Unreachable, from_os_error
from sirf_core.store import Leftover, Medium, Readable, Reader, Stat, Store, check_key, chunks
from sirf_ltfs import conventions
from sirf_ltfs.conventions import PARTS
from sirf_ltfs.format.index import HASH
from sirf_ltfs.mounted_space import Gauge
from sirf_ltfs.recognise import USER, mount_point

_log = logging.getLogger("sirf")
_SAFE_WRITE = 128 << 10
"""Some releases silently drop what one write holds beyond this, or beyond a block."""


class MountedStore(Store):
    """Every path is opened from one descriptor of the root, so that nothing reaches the local
    disk if the mount goes away."""

    capabilities = conventions.CAPABILITIES

    def __init__(self, location: str) -> None:
        self._path = self.local_path = os.path.abspath(conventions.address(location))
        self._generation_before: int | None = None
        super().__init__(f"ltfs:{self._path}")

    @cached_property
    def _root(self) -> int:
        point = mount_point(self._path)
        if point is None:
            raise Refused(
                f"no LTFS volume is mounted at {self._path}; mount the tape first "
                "(an image is written as ltfs-image:PATH)"
            )
        if point != os.path.realpath(self._path):
            raise Refused(
                f"{self._path} is inside the LTFS volume at {point}, and a container takes a "
                f"whole volume; use ltfs:{point}"
            )
        with self._errors(""):
            return os.open(point, os.O_RDONLY | os.O_DIRECTORY)

    @cached_property
    def _block(self) -> int:
        stated = self._ask(self._root, "volumeBlocksize")
        return max(4096, int(stated) if stated.isdecimal() else 0)

    @cached_property
    def _gauge(self) -> Gauge:
        return Gauge(self._root, self._path, self._block)

    def describe(self) -> Medium:
        serial, uuid = (self._ask(self._root, name) for name in ("volumeSerial", "volumeUUID"))
        with self._errors(""):
            space = self._gauge.measure()
        return conventions.medium(self._path, serial, uuid.lower(), space, self._read_only())

    def _read_only(self) -> str | None:
        if self._ask(self._root, "volumeLockState").lower().lstrip("0x") not in ("", "unlocked"):
            return "the volume is locked"
        with self._errors(""):
            mounted_so = os.fstatvfs(self._root).f_flag & os.ST_RDONLY
        return "the tape is mounted read-only" if mounted_so else None

    def create(self) -> None:
        self.describe()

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
        size = len(source) if isinstance(source, bytes) else size
        with self._errors(key):
            self._check(key)
            self._gauge.admit(size or 0, last=atomic)
            self._note_change()
            # LTFS places a file by the name that it is written under, so that name is kept.
            direct = not atomic and not self._exists(key)
            path = key if direct else f"{PARTS}/{key.rpartition('/')[2]}"
            self._make_folders(path)
        try:
            self._write(path, source, size, metadata or {}, last=atomic)
            if not direct:
                with self._errors(key):
                    self._make_folders(key)
                    os.replace(path, key, src_dir_fd=self._root, dst_dir_fd=self._root)
        except BaseException:
            with suppress(OSError):
                os.unlink(path, dir_fd=self._root)
            raise
        finally:
            if not direct:
                with suppress(OSError):
                    os.rmdir(PARTS, dir_fd=self._root)

    def _write(
        self,
        path: str,
        source: bytes | Readable,
        size: int | None,
        metadata: Mapping[str, str],
        last: bool,
    ) -> None:
        with self._errors(path):
            if path.startswith(f"{PARTS}/"):
                with suppress(FileNotFoundError):
                    os.unlink(path, dir_fd=self._root)
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self._root)
        written, block = 0, self._block
        try:
            for piece in chunks(source):
                with self._errors(path):
                    rest = memoryview(piece)
                    while rest:
                        if written % block == 0:
                            coming = block if size is None else min(block, size - written)
                            self._gauge.record(coming, fd, last=last)
                        done = os.write(fd, rest[: min(_SAFE_WRITE, block - written % block)])
                        written, rest = written + done, rest[done:]
            with self._errors(path):
                # A full tape says so late and only once: here, or not at all.
                os.fsync(fd)
                if (found := os.fstat(fd).st_size) != written:
                    raise Full(
                        f"the tape at {self._path} took {found} of the {written} bytes of {path}, "
                        "so it is probably full; go on with another tape"
                    )
                self._set(fd, metadata)
        except BaseException:
            with suppress(OSError):
                os.close(fd)
            raise
        with self._errors(path):
            os.close(fd)

    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        with self._opened(key) as fd:
            if stat.S_ISDIR(os.fstat(fd).st_mode):
                raise NotFound(f"{self._path}/{key} is a folder, not a stored object")
            if fresh:
                durability.drop_cache(fd, offset, length or 0)
            return _TapeReader(os.dup(fd), f"{self._path}/{key}", offset, length)

    def stat(self, key: str) -> Stat:
        with self._opened(key) as fd:
            found = os.fstat(fd)
            if stat.S_ISDIR(found.st_mode):
                raise NotFound(f"{self._path}/{key} is a folder, not a stored object")
            partition, block = self._ask(fd, "partition"), self._ask(fd, "startblock")
        # Inode numbers are handed out upward, so they order the files that share a record.
        position = (
            (ord(partition[0]), int(block), found.st_ino)
            if partition and block.isdecimal()
            else None
        )
        return Stat(size=found.st_size, modified=found.st_mtime, position=position)

    def list(self, folder: str = "") -> Iterator[str]:
        with suppress(NotFound), self._errors(folder):
            self._check(folder + "x")
            fd = os.open(folder or ".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self._root)
            try:
                with os.scandir(fd) as found:
                    for item in found:
                        if folder + item.name != PARTS:
                            ending = "/" if item.is_dir(follow_symlinks=False) else ""
                            yield folder + item.name + ending
            finally:
                os.close(fd)

    def delete(self, key: str) -> None:
        with self._errors(key):
            if self._exists(self._check(key)):
                self._note_change()
                os.unlink(key, dir_fd=self._root)

    def get_metadata(self, key: str | None) -> dict[str, str]:
        with self._opened(key) as fd:
            attributes = xattr.xattr(fd)
            names = [name for name in attributes.list() if name.startswith(USER)]
            # Where virtual attributes are listed, merely reading one of them writes an index.
            wanted = [name for name in names if conventions.is_metadata(name.removeprefix(USER))]
            found = {name.removeprefix(USER): attributes.get(name) for name in wanted}
        return conventions.from_xattrs(found)

    def set_metadata(self, key: str | None, metadata: Mapping[str, str]) -> None:
        present = self.get_metadata(key)
        new = {
            name: value for name, value in metadata.items() if present.get(name.lower()) != value
        }
        if conventions.to_xattrs(new):
            with self._opened(key) as fd:
                self._note_change()
                self._set(fd, new)

    def _set(self, fd: int, metadata: Mapping[str, str]) -> None:
        for key, value in conventions.to_xattrs(metadata).items():
            try:
                xattr.setxattr(fd, USER + key, value)
            except PermissionError:
                if not key.startswith(HASH):
                    raise
                # Releases from before 2021 reserve every name that starts with ltfs.
                xattr.setxattr(fd, USER + key.removeprefix(HASH), value)

    def _generation(self) -> int:
        stated = self._ask(self._root, "indexGeneration")
        if not stated.isdecimal():
            raise Refused(
                f"the LTFS at {self._path} does not report its index generation, so a commit "
                "could not be confirmed; mount the tape with a release that does"
            )
        return int(stated)

    def _note_change(self) -> None:
        """Before every change, since LTFS also writes indexes of its own accord."""
        self._generation_before = self._generation()

    def sync(self) -> None:
        before = self._generation_before
        if before is None and self._read_only():
            return
        try:
            xattr.setxattr(self._root, f"{USER}ltfs.sync", b"1")
        except OSError as error:
            raise _failure(error, f"the index of {self._path}") from error
        if before is not None and self._generation() <= before:
            raise Unreachable(
                f"the tape at {self._path} was asked for an index but wrote none, so the changes "
                "are not safe yet; see the LTFS log, then run the command again"
            )
        self._generation_before = None
        self._gauge.forget()

    @contextmanager
    def lock(self) -> Iterator[None]:
        if reason := self._read_only():
            raise Refused(f"{self._path} cannot be written: {reason}")
        with self._errors(""):
            try:
                fcntl.flock(self._root, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                _log.warning("waiting for another writer of %s", self._path)
                fcntl.flock(self._root, fcntl.LOCK_EX)
        try:
            # A writer that was killed may have left work that looks done, but is in no index.
            self.sync()
            yield
        finally:
            if "_root" in vars(self):
                fcntl.flock(self._root, fcntl.LOCK_UN)

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        for key in [*self.list(f"{PARTS}/")]:
            found = self.stat(key)
            if found.modified is not None and found.modified < before:
                if remove:
                    self.delete(key)
                yield Leftover(name=key, size=found.size, modified=found.modified)

    def close(self) -> None:
        vars(self).pop("_gauge", None)
        vars(self).pop("_block", None)
        if (root := vars(self).pop("_root", None)) is not None:
            os.close(root)

    def _ask(self, fd: int, name: str) -> str:
        """Return a virtual attribute, or nothing if this LTFS does not have it."""
        try:
            value: bytes = xattr.getxattr(fd, f"{USER}ltfs.{name}")
        except OSError as error:
            if error.errno in (errno.EIO, errno.ENOTCONN, errno.ECONNABORTED):
                raise _failure(error, self._path) from error
            return ""
        return value.decode(errors="replace").strip(" \0\n")

    def _exists(self, key: str) -> bool:
        try:
            os.lstat(key, dir_fd=self._root)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def _make_folders(self, key: str) -> None:
        names = key.split("/")
        for depth in range(1, len(names)):
            if not self._exists(folder := "/".join(names[:depth])):
                os.mkdir(folder, dir_fd=self._root)
        self._check(key)

    def _check(self, key: str) -> str:
        folder = check_key(key)
        while folder := folder.rpartition("/")[0]:
            if self._exists(folder) and stat.S_ISLNK(os.lstat(folder, dir_fd=self._root).st_mode):
                raise Refused(f"{self._path}/{folder} is a link, which a container never holds")
        return key

    @contextmanager
    def _opened(self, key: str | None) -> Iterator[int]:
        with self._errors(key or ""):
            path = "." if key is None else self._check(key)
            try:
                fd = os.open(path, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=self._root)
            except OSError as error:
                if key is None or error.errno != errno.EIO:
                    raise
                raise Damaged(f"{self._path}/{key} cannot be read from the tape") from error
            try:
                yield fd
            finally:
                os.close(fd)

    @contextmanager
    def _errors(self, key: str) -> Iterator[None]:
        key = key.removeprefix(f"{PARTS}/")
        try:
            yield
        except OSError as error:
            raise _failure(error, f"{self._path}/{key}".rstrip("/")) from error


def _failure(error: OSError, subject: str) -> SirfError:
    if error.errno == errno.ENOSPC:
        return Full(f"{subject}: the tape is full; go on with another tape")
    if error.errno == errno.ELOOP:
        return Damaged(f"{subject} is a link, not a stored object")
    if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
        return Unreachable(f"{subject}: the LTFS process has ended; mount the tape again")
    return from_os_error(error, subject)


class _TapeReader:
    def __init__(self, fd: int, path: str, offset: int, length: int | None) -> None:
        self._file = open(fd, "rb", buffering=0)  # noqa: SIM115
        self._file.seek(offset)
        self._path, self._left = path, length

    def read(self, size: int, /) -> bytes:
        try:
            data = self._file.read(size if self._left is None else min(size, self._left))
        except OSError as error:
            if error.errno == errno.EIO:
                raise Damaged(f"{self._path} cannot be read from the tape") from error
            raise _failure(error, self._path) from error
        if self._left is not None:
            self._left -= len(data)
        return data

    def close(self) -> None:
        self._file.close()
