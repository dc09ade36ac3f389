"""A store on a tape that some LTFS implementation has mounted."""

from __future__ import annotations

import errno
import fcntl
import logging
import os
import stat
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property

import xattr
from msgspec.structs import replace

from sirf_core.errors import (
    Full,
    NotFound,
    Refused,
    Unreachable,
    Unsupported,
)
from sirf_core.model.names import from_os
from sirf_core.store import Leftover, Medium, Readable, Reader, Stat, Store, check_key, chunks
from sirf_core.store.retry import timeout
from sirf_ltfs import conventions, media_health
from sirf_ltfs.conventions import PARTS
from sirf_ltfs.format.index import HASH
from sirf_ltfs.mounted_files import MountedFiles
from sirf_ltfs.mounted_space import Gauge
from sirf_ltfs.mounted_volume import MountedVolume, failure
from sirf_ltfs.recognise import USER, folders_in, volume_root

_log = logging.getLogger("sirf")
_SAFE_WRITE = 128 << 10
"""Some releases silently drop what one write holds beyond this, or beyond a block."""
_LONGEST_INDEX = 1800
"""Seconds. An index of millions of files is gigabytes, and the tape may have far to go."""


class MountedStore(Store):
    capabilities = replace(conventions.CAPABILITIES, mounted=True)

    def __init__(self, location: str) -> None:
        self._path = self.local_path = os.path.abspath(conventions.address(location))
        self._generation_before: int | None = None
        super().__init__(f"ltfs:{self._path}")

    def _find_root(self) -> str | None:
        try:
            return volume_root(self._path)
        except OSError as error:
            raise failure(error, self._path) from error

    @cached_property
    def _mount(self) -> tuple[MountedVolume, MountedFiles]:
        if (root := self._find_root()) is None:
            if names := list(self.cartridges()):
                raise conventions.is_a_library("ltfs", self._path, names)
            raise Refused(
                f"no LTFS volume is mounted at {self._path}; mount the tape first "
                "(an image is written as ltfs-image:PATH)"
            )
        start = os.path.realpath(self._path).removeprefix(root).strip("/")
        volume = MountedVolume(root)
        return volume, MountedFiles(volume, from_os(start))

    @cached_property
    def _volume(self) -> MountedVolume:
        volume, files = self._mount
        if files.start:
            raise Refused(
                f"{self._path} is inside the LTFS volume at {volume.path}, and a container takes "
                f"a whole volume; use ltfs:{volume.path}"
            )
        return volume

    @property
    def _root(self) -> int:
        return self._volume.root

    @cached_property
    def _gauge(self) -> Gauge:
        return Gauge(self._volume)

    def plain_files(self) -> MountedFiles:
        return self._mount[1]

    def cartridges(self) -> Mapping[str, Store]:
        names = [] if self._find_root() else folders_in(self._path)
        stores = {name: MountedStore(f"ltfs:{self._path}/{name}") for name in names}
        return stores if any(store._find_root() for store in stores.values()) else {}

    def describe(self) -> Medium:
        volume = self._volume
        with volume.errors(""):
            space = self._gauge.measure()
        return conventions.medium(self._path, volume.cartridge(), space, self._read_only())

    def _read_only(self) -> str | None:
        with self._volume.errors(""):
            mounted_so = os.fstatvfs(self._root).f_flag & os.ST_RDONLY
        why = media_health.why_read_only(self._volume.lock_state())
        return why or ("the tape is mounted read-only" if mounted_so else None)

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
        with self._changing(key):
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
                with self._changing(key):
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
        with self._changing(path):
            if path.startswith(f"{PARTS}/"):
                with suppress(FileNotFoundError):
                    os.unlink(path, dir_fd=self._root)
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self._root)
        written, block = 0, self._volume.block
        try:
            for piece in chunks(source):
                with self._changing(path):
                    rest = memoryview(piece)
                    while rest:
                        if written % block == 0:
                            coming = block if size is None else min(block, size - written)
                            self._gauge.record(coming, fd, last=last)
                        done = os.write(fd, rest[: min(_SAFE_WRITE, block - written % block)])
                        written, rest = written + done, rest[done:]
            with self._changing(path):
                # A full tape says so late and only once: here, or not at all.
                os.fsync(fd)
                if (found := os.fstat(fd).st_size) != written:
                    self._volume.require_no_write_error()
                    raise Full(
                        f"the tape at {self._path} took {found} of the {written} bytes of {path}, "
                        "so it is probably full; go on with another tape"
                    )
                self._set(fd, metadata)
        except BaseException:
            with suppress(OSError):
                os.close(fd)
            raise
        with self._changing(path):
            os.close(fd)

    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        with self._volume.errors(key):
            self._check(key)
        return self.plain_files().open(key, offset=offset, length=length, fresh=fresh)

    def stat(self, key: str) -> Stat:
        with self._opened(key) as fd:
            found = os.fstat(fd)
            if stat.S_ISDIR(found.st_mode):
                raise NotFound(f"{self._path}/{key} is a folder, not a stored object")
            position = self._volume.position(fd)
        return Stat(size=found.st_size, modified=found.st_mtime, position=position)

    def list(self, folder: str = "") -> Iterator[str]:
        with suppress(NotFound), self._volume.errors(folder):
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
        with self._changing(key):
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
            with self._opened(key) as fd, self._changing(key or ""):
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
        if (stated := self._volume.number("indexGeneration")) is None:
            raise Refused(
                f"the LTFS at {self._path} does not report its index generation, so a commit "
                "could not be confirmed; mount the tape with a release that does"
            )
        return stated

    def _note_change(self) -> None:
        """Before every change, since LTFS also writes indexes of its own accord."""
        self._generation_before = self._generation()

    def sync(self) -> None:
        if self._generation_before is None and self._read_only():
            return
        # An index that LTFS wrote of its own accord may lack the last change, and must not be
        # taken for ours. One more change makes sure that another is due.
        while self._generation_before not in (None, self._generation()):
            self._note_change()
            with self._changing(""):
                os.utime(self._root)
        with self._changing("the index"):
            xattr.setxattr(self._root, f"{USER}ltfs.sync", b"1")
        if self._generation_before is not None:
            self._await_index(self._generation_before)
        self._generation_before = None
        self._gauge.forget()

    def _await_index(self, before: int) -> None:
        """HPE's LTFS answers the request at once, and writes the index afterwards."""
        deadline, pause = time.monotonic() + timeout(_LONGEST_INDEX), 0.01
        while self._generation() <= before:
            self._volume.require_no_write_error()
            if time.monotonic() > deadline:
                raise Unreachable(
                    f"the tape at {self._path} was asked for an index but wrote none, so the "
                    "changes are not safe yet; see the LTFS log, then run the command again"
                )
            time.sleep(pause := min(2 * pause, 1))
        self._volume.require_no_write_error()

    def lock_volume(self) -> None:
        root = self._volume.path
        self.close()  # LTFS refuses while anything is open, and hears of a close a moment later
        for pause in (0.05, 0.5, 2, 0):
            try:
                xattr.setxattr(root, f"{USER}ltfs.volumeLockState", b"1")
                break
            except OSError as error:
                if error.errno != errno.EIO or not pause:
                    raise Refused(
                        f"{root} could not be locked ({error.strerror}); close whatever has a file "
                        "or folder open on it, and run the command again"
                    ) from error
            time.sleep(pause)
        if not self._volume.lock_state().lock:
            raise Unsupported(f"the LTFS at {self._path} has not locked the volume")

    @contextmanager
    def lock(self) -> Iterator[None]:
        if reason := self._read_only():
            raise Refused(f"{self._path} cannot be written: {reason}")
        with self._volume.errors(""):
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
            if "_volume" in vars(self):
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
        vars(self).pop("_volume", None)
        if mount := vars(self).pop("_mount", None):
            mount[0].close()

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

    def _opened(self, key: str | None) -> AbstractContextManager[int]:
        with self._volume.errors(key or ""):
            return self.plain_files().opened("" if key is None else self._check(key))

    def _changing(self, key: str) -> AbstractContextManager[None]:
        return self._volume.errors(key, writing=True)
