"""Writing into the folder that is being restored to, and nowhere else.

Every path is walked a part at a time without following links, so neither a name nor a link, in
the container or already in the folder, can lead outside.
"""

from __future__ import annotations

import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from sirf_core import digests, durability
from sirf_core.container import objects
from sirf_core.errors import Full, from_os_error
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import Readable, chunks
from sirf_core.streams import PieceReader
from sirf_core.transfer.attributes import Attributes
from sirf_core.transfer.whole_file import link_new

Fetch = Callable[[], bytes | Readable]

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# Private, and odd enough that a later run knows the folder for one that was left unfinished.
_UNFINISHED = 0o1700


class TargetFolder:
    def __init__(self, path: str, *, overwrite: bool = False, sync_each: bool = False) -> None:
        self._overwrite, self._sync_each = overwrite, sync_each
        self._root = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self._held: tuple[str, int] | None = None
        self.attributes = Attributes()

    @contextmanager
    def _at(self, name: str) -> Iterator[tuple[int, bytes]]:
        """Yield the open folder that is to hold a name, and the name's last part."""
        folder, _, last = name.rpartition("/")
        try:
            if not self._held or self._held[0] != folder:
                self._release()
                self._held = (folder, self._descend(folder))
            yield self._held[1], names.to_bytes(last)
        except OSError as error:
            if isinstance(full := from_os_error(error, name), Full):
                raise full from error
            raise Problem("failed", f"it cannot be written: {error.strerror or error}") from error

    def _descend(self, folder: str) -> int:
        fd = os.dup(self._root)
        try:
            for part in folder.split("/") if folder else ():
                with suppress(FileExistsError):
                    os.mkdir(names.to_bytes(part), dir_fd=fd)
                    self._synced(fd)
                try:
                    inner = os.open(names.to_bytes(part), _FOLDER, dir_fd=fd)
                except OSError as error:
                    if error.errno in (errno.ELOOP, errno.ENOTDIR):
                        raise Problem("exists", f"{part} is there as a link or file") from error
                    raise
                os.close(fd)
                fd = inner
        except BaseException:
            os.close(fd)
            raise
        return fd

    def _occupant(self, fd: int, last: bytes, *, twin: bool) -> os.stat_result | None:
        try:
            seen = os.lstat(last, dir_fd=fd)
        except FileNotFoundError:
            return None
        if twin and os.fsdecode(last) not in os.listdir(fd):
            raise Problem("exists", "this disk takes it for another name that is already there")
        return seen

    def _require_replaceable(self, seen: os.stat_result) -> None:
        if stat.S_ISDIR(seen.st_mode):
            raise Problem("exists", "a folder of that name is already there")
        if not self._overwrite:
            raise Problem("exists", "something else is already there; --overwrite replaces it")

    def start_folder(self, entry: Entry, *, twin: bool) -> bool:
        """Make a folder. Say whether it is ours to give its mode and time when it is filled."""
        with self._at(entry.name) as (fd, last):
            seen = self._occupant(fd, last, twin=twin)
            if seen and not stat.S_ISDIR(seen.st_mode):
                self._require_replaceable(seen)
                os.unlink(last, dir_fd=fd)
                seen = None
            if seen is None:
                os.mkdir(last, 0o777 if entry.mode is None else _UNFINISHED, dir_fd=fd)
                return True
            mode = stat.S_IMODE(seen.st_mode)
            ours = self._overwrite or mode == entry.mode or mode & 0o1777 == _UNFINISHED
            if ours and mode & 0o700 != 0o700:
                os.chmod(last, _UNFINISHED, dir_fd=fd)
            return ours

    def finish_folder(self, entry: Entry) -> None:
        with self._at(entry.name) as (parent, last):
            fd = os.open(last, _FOLDER, dir_fd=parent)
            try:
                self.attributes.set_on(fd, entry, 0o7777)
                self._synced(fd)
            finally:
                os.close(fd)

    def write_link(self, entry: Entry, *, twin: bool) -> bool:
        """Make a link. Say whether it was not there already."""
        target = names.to_bytes(entry.target or "")
        if not target or b"\0" in target:
            raise Problem("failed", "the link has no usable target")
        with self._at(entry.name) as (fd, last):
            if seen := self._occupant(fd, last, twin=twin):
                if stat.S_ISLNK(seen.st_mode) and os.readlink(last, dir_fd=fd) == target:
                    return False
                self._require_replaceable(seen)
                os.unlink(last, dir_fd=fd)
            os.symlink(target, last, dir_fd=fd)
            self.attributes.set_on_link(fd, last, entry)
            return True

    def write_file(self, entry: Entry, fetch: Fetch, *, twin: bool = False) -> bool:
        """Write a file under its name once it is whole. Say whether it was not there already."""
        with self._at(entry.name) as (fd, last):
            if seen := self._occupant(fd, last, twin=twin):
                if not self._overwrite and _holds(fd, last, seen, entry, fetch):
                    return False
                self._require_replaceable(seen)
            # The same name each time, so that a later run clears what a killed one left.
            part = b".sirf-part-" + hashlib.sha256(last).hexdigest()[:24].encode()
            try:
                self._fill(fd, part, entry, fetch())
                if seen:
                    os.replace(part, last, src_dir_fd=fd, dst_dir_fd=fd)
                else:
                    link_new(fd, part, last)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(part, dir_fd=fd)
            return True

    def _fill(self, folder: int, part: bytes, entry: Entry, data: bytes | Readable) -> None:
        flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666 if entry.mode is None else 0o600
        try:
            fd = os.open(part, flags, mode, dir_fd=folder)
        except FileExistsError:
            os.unlink(part, dir_fd=folder)
            fd = os.open(part, flags, mode, dir_fd=folder)
        try:
            durability.write_sparse(fd, chunks(data))
            # Owners are not restored, so set-user-ID would lend out the rights of whoever restores.
            self.attributes.set_on(fd, entry, 0o1777)
            self._synced(fd)
        finally:
            os.close(fd)

    def _synced(self, fd: int) -> None:
        if self._sync_each:
            os.fsync(fd)

    def sync(self) -> None:
        """Make everything durable that was written since this was opened, by any worker."""
        self._release()
        if not self._sync_each:
            durability.sync_file_system(self._root)

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            try:
                self._synced(held[1])
            finally:
                os.close(held[1])

    def close(self) -> None:
        try:
            self._release()
        finally:
            os.close(self._root)


def _holds(folder: int, last: bytes, seen: os.stat_result, entry: Entry, fetch: Fetch) -> bool:
    """An entry without a digest is compared with its stored bytes."""
    if not (stat.S_ISREG(seen.st_mode) and entry.size in (None, seen.st_size)):
        return False
    if not digests.usable(entry.digests):
        entry = replace(entry, digests=digests.hash_stream(PieceReader(chunks(fetch()))).digests)
    algorithms = digests.usable(entry.digests)
    with open(os.open(last, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder), "rb", 0) as file:
        try:
            objects.check(file, seen.st_size, algorithms, objects.matching(entry), lambda _: None)
        except Problem:
            return False
    return True
