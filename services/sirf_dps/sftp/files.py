"""What a user can do over SFTP: write files in ``/transfer``, and read and delete in the home.

No request makes a link or a folder, so a path that is confined as text is confined on the disk.
"""

from __future__ import annotations

import asyncio
import errno
import io
import os
import posixpath
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import asyncssh
from asyncssh import SFTPAttrs, SFTPError, SFTPFailure, SFTPName, SFTPPermissionDenied

from sirf_dps.homes import Folder
from sirf_dps.uploads import Upload, Uploads

_MOST_OPEN, _LARGEST_READ, _LONGEST_LOGGED = 64, 4 << 20, 1000
_FLAGS = {
    asyncssh.FXF_APPEND: os.O_APPEND,
    asyncssh.FXF_CREAT: os.O_CREAT,
    asyncssh.FXF_TRUNC: os.O_TRUNC,
    asyncssh.FXF_EXCL: os.O_EXCL,
}


@dataclass
class Visit:
    """One user's connection."""

    user: str
    home: Path
    record: Callable[..., None]
    is_welcome: Callable[[], bool]
    """False once the account, or the key that logged in, has been removed."""
    may_have_dip: Callable[[str], bool]
    """Says whether the user now holds the contract of a file in ``/disseminated``."""
    received: int = 0
    sent: int = 0
    open_files: int = 0


@dataclass
class _Handle:
    path: bytes
    size: int
    """What it had when it was opened. No more can be read."""
    moved: int = 0


class Files(asyncssh.SFTPServer):
    def __init__(
        self, channel: asyncssh.SSHServerChannel[Any], visit: Visit, uploads: Uploads
    ) -> None:
        super().__init__(channel, chroot=os.fsencode(visit.home))
        self._visit, self._uploads = visit, uploads
        self._handles: dict[object, _Handle] = {}

    def map_path(self, path: bytes) -> bytes:
        """Every path passes here, so a DIP of a withdrawn contract is absent for every command."""
        parts = _parts(path)
        if parts[1:] and parts[0] == Folder.DISSEMINATED and not self._visit.may_have_dip(parts[1]):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        return super().map_path(os.fsencode("/".join(["", *parts])) or b"/")

    def open(self, path: bytes, pflags: int, attrs: SFTPAttrs) -> io.FileIO:
        writes = pflags & ~asyncssh.FXF_READ
        with self._command("open for writing" if writes else "open", path):
            if self._visit.open_files >= _MOST_OPEN:
                raise SFTPFailure(f"no more than {_MOST_OPEN} files can be open")
            if writes:
                flags = sum(flag for theirs, flag in _FLAGS.items() if pflags & theirs)
                file: io.FileIO = self._uploads.begin(self._visit.user, _in_transfer(path), flags)
            else:
                file = io.FileIO(self.map_path(path))
        self._handles[file] = _Handle(path, os.fstat(file.fileno()).st_size)
        self._visit.open_files += 1
        return file

    def read(self, file_obj: Any, offset: int, size: int) -> bytes:
        handle = self._handles[file_obj]
        if offset >= handle.size:
            return b""
        data = os.pread(file_obj.fileno(), min(size, _LARGEST_READ, handle.size - offset), offset)
        handle.moved += len(data)
        self._visit.sent += len(data)
        return data

    def write(self, file_obj: Any, offset: int, data: bytes) -> int:
        upload, written = _writable(file_obj), 0
        try:
            while written < len(data):
                written += os.pwrite(upload.fileno(), data[written:], offset + written)
        except BaseException:
            upload.has_gap = True
            raise
        self._handles[upload].moved += written
        self._visit.received += written
        return written

    def close(self, file_obj: Any) -> Any:
        # asyncssh also closes what a vanished client left open, and only its caller tells which.
        return self._close(file_obj, was_asked=sys._getframe(1).f_code.co_name != "_cleanup")

    async def _close(self, file: io.FileIO, *, was_asked: bool) -> None:
        handle = self._handles.pop(file)
        self._visit.open_files -= 1
        if not isinstance(file, Upload):
            file.close()
            self._visit.record("get", path=_shown(handle.path), sent=handle.moved, result="ok")
            return
        is_whole = False
        try:
            if was_asked and not file.has_gap:
                await asyncio.to_thread(os.fsync, file.fileno())
                is_whole = file.file is not None
        finally:
            self._uploads.end(file, is_whole=is_whole)
            result = "ok" if is_whole else "broken off"
            self._visit.record(
                "put", path=_shown(handle.path), received=handle.moved, result=result
            )
        if was_asked and not is_whole:
            raise SFTPFailure("the file was not received in full; send it again")

    def rename(self, oldpath: bytes, newpath: bytes, replace: bool = False) -> None:
        with self._command("rename", oldpath, to=_shown(newpath)):
            old, new = _in_transfer(oldpath), _in_transfer(newpath)
            self._uploads.rename(self._visit.user, old, new, replace=replace)

    def posix_rename(self, oldpath: bytes, newpath: bytes) -> None:
        self.rename(oldpath, newpath, replace=True)

    def remove(self, path: bytes) -> None:
        with self._command("remove", path):
            if _within(path)[0] == Folder.TRANSFER:
                self._uploads.remove(self._visit.user, _in_transfer(path))
            else:
                os.remove(self.map_path(path))

    def rmdir(self, path: bytes) -> None:
        with self._command("rmdir", path):
            _within(path)
            os.rmdir(self.map_path(path))

    async def scandir(self, path: bytes) -> AsyncIterator[SFTPName]:
        with self._command("list", path):
            names = sorted(os.listdir(self.map_path(path)))
        for name in (b".", b"..", *names):
            with suppress(FileNotFoundError):  # ingest or expiry has taken it meanwhile
                seen = os.lstat(self.map_path(posixpath.join(path, name)))
                yield SFTPName(name, attrs=SFTPAttrs.from_local(seen))

    def stat(self, path: bytes) -> os.stat_result:
        with self._command("stat", path):
            return os.lstat(self.map_path(path))

    lstat = stat

    def realpath(self, path: bytes) -> bytes:
        return b"/" + os.fsencode("/".join(_parts(path)))

    def setstat(self, path: bytes, attrs: SFTPAttrs) -> None:
        """Clients set times and modes as a matter of course. A SIP has no use for them."""
        with self._command("setstat", path):
            _in_transfer(path)
            if attrs.size is not None:
                raise SFTPPermissionDenied("only an open file can be given a size")

    lsetstat = setstat

    def fsetstat(self, file_obj: Any, attrs: SFTPAttrs) -> None:
        upload = _writable(file_obj)
        if attrs.size is not None:
            upload.truncate(attrs.size)

    async def fsync(self, file_obj: Any) -> None:
        await asyncio.to_thread(os.fsync, file_obj.fileno())

    def exit(self) -> None:
        self.channel.exit(0)  # without a status, scp says that it has failed

    def format_user(self, uid: int | None) -> str:
        return self._visit.user

    def format_group(self, gid: int | None) -> str:
        return self._visit.user

    def mkdir(self, path: bytes, attrs: SFTPAttrs) -> NoReturn:
        self._refuse("mkdir", path, "no folder can be made; send a SIP as one ZIP or TAR file")

    def symlink(self, oldpath: bytes, newpath: bytes) -> NoReturn:
        self._refuse("link", newpath, "no link can be made")

    link = symlink

    def readlink(self, path: bytes) -> NoReturn:
        self._refuse("readlink", path, "there are no links")

    def open56(self, path: bytes, desired_access: int, flags: int, attrs: SFTPAttrs) -> NoReturn:
        self._refuse("open", path, "only version 3 of SFTP is spoken")

    def _refuse(self, command: str, path: bytes, why: str) -> NoReturn:
        with self._command(command, path):
            raise SFTPPermissionDenied(why)

    @contextmanager
    def _command(self, command: str, path: bytes, **more: str) -> Iterator[None]:
        """Log a command with its result, and refuse it if the user is no longer welcome."""
        result = "failed"
        try:
            if not self._visit.is_welcome():
                raise SFTPPermissionDenied("your account or key is no longer valid")
            yield
            result = "ok"
        except (OSError, SFTPError) as error:
            result = error.reason if isinstance(error, SFTPError) else error.strerror or result
            raise
        finally:
            self._visit.record(command, path=_shown(path), **more, result=result)


def _parts(path: bytes) -> list[str]:
    """Above the home there is only the home again."""
    plain = posixpath.normpath(posixpath.join(b"/", path))
    return [os.fsdecode(part) for part in plain.split(b"/") if part]


def _within(path: bytes) -> list[str]:
    if len(parts := _parts(path)) < 2:
        raise SFTPPermissionDenied("the folders of the home cannot be changed")
    return parts


def _in_transfer(path: bytes) -> str:
    if len(parts := _parts(path)) != 2 or parts[0] != Folder.TRANSFER:
        raise SFTPPermissionDenied("files can be written only directly in /transfer")
    return parts[1]


def _writable(file: object) -> Upload:
    if not isinstance(file, Upload):
        raise SFTPPermissionDenied("the file is open only for reading")
    if file.file is None:
        raise SFTPFailure("the file has been deleted, or is being sent again")
    return file


def _shown(path: bytes) -> str:
    return ("/" + "/".join(_parts(path)))[:_LONGEST_LOGGED]
