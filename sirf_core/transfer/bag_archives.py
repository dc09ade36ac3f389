"""Writing the zip or tar file of a bag, a member at a time. Neither names an owner."""

from __future__ import annotations

import os
import re
import stat
import struct
import tarfile
import time
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import IO, NamedTuple

from sirf_core.errors import Refused
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.streams import SMALL

_SUFFIX = re.compile(r"(?is)(.*)\.(zip|tar|tar\.gz|tgz)")
_PATH_MAX, _NAME_MAX = 4096, 255
_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*\\]|[ .](?:/|\Z)')
_CONTROL = re.compile("[\x01-\x1f\x7f]")
_DOS_TIMES = (1980, 1, 1, 0, 0, 0), (2107, 12, 31, 23, 59, 58)
_END_OF_DOS_TIME = 4354819200


class BagArchive(ABC):
    """A member is given as an entry, whose name counts from the top of the archive."""

    folders_come_last: bool
    """The usual tool gives folders their times and modes only in that order."""

    @abstractmethod
    def add(self, member: Entry, pieces: Iterable[bytes] = ()) -> None:
        """Add a folder or file. If ``pieces`` raises a ``Problem``, the archive is as before.

        The pieces of a file of up to ``SMALL`` bytes must not raise.
        """

    @abstractmethod
    def finish(self) -> None:
        """Write the archive's end."""

    def close(self) -> None:  # noqa: B027
        pass

    @staticmethod
    def obstacle(name: str) -> str | None:
        """Say why a member cannot have this name, if it cannot."""
        return None

    @staticmethod
    def caveats(member: Entry) -> Iterator[str]:
        """Yield what may go wrong for whoever unpacks a member."""
        path = names.to_bytes(member.name)
        if len(path) >= _PATH_MAX or max(map(len, path.split(b"/"))) > _NAME_MAX:
            yield "these names are too long for unzip and tar to unpack"
        if _NOT_ON_WINDOWS.search(member.name):
            yield "these names cannot be unpacked as they are on Windows"


class _Zip(BagArchive):
    """Members are stored, since most of what is preserved is compressed already."""

    folders_come_last = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._zip = file, zipfile.ZipFile(file, "w")

    def add(self, member: Entry, pieces: Iterable[bytes] = ()) -> None:
        seconds, is_folder = _mtime_ns(member) // 10**9, member.kind == "folder"
        local = time.localtime(min(max(seconds, 0), _END_OF_DOS_TIME))[:6]
        item = zipfile.ZipInfo(
            member.name + "/" * is_folder, min(max(local, _DOS_TIMES[0]), _DOS_TIMES[1])
        )
        item.external_attr = (_mode(member) | (stat.S_IFDIR if is_folder else stat.S_IFREG)) << 16
        item.external_attr |= 0x10 * is_folder  # as MS-DOS marks one
        if -(1 << 31) <= seconds < 1 << 31:  # the extended timestamp, which is in UTC
            item.extra = struct.pack("<HHBi", 0x5455, 5, 1, seconds)
        item.file_size = 0 if is_folder else member.size or 0  # which decides on zip64
        try:
            with self._zip.open(item, "w") as out:
                for piece in pieces:
                    out.write(piece)
        except Problem:
            # zipfile has no call that takes a member back.
            del self._zip.NameToInfo[self._zip.filelist.pop().filename]
            self._zip.start_dir = self._file.seek(item.header_offset)
            self._file.truncate()
            raise

    def finish(self) -> None:
        self._zip.close()

    def close(self) -> None:
        with suppress(OSError, ValueError):  # or else it would try when it is collected
            self._zip.close()

    @staticmethod
    def obstacle(name: str) -> str | None:
        try:
            return "its name is too long for a zip" if len(name.encode()) >= 0xFFFF else None
        except UnicodeEncodeError:
            return "its name is not UTF-8, so a zip cannot hold it"

    @staticmethod
    def caveats(member: Entry) -> Iterator[str]:
        yield from BagArchive.caveats(member)
        if _CONTROL.search(member.name):
            yield "unzip drops the control characters of these names unless it is given -^"
        if not 0 <= (member.mtime_ns or 0) // 10**9 < _END_OF_DOS_TIME:
            yield "a zip cannot give these their times, which are in metadata/entries.jsonl"


class _Tar(BagArchive):
    """In the pax form. ``TarFile`` would keep every member in memory, and can take none back."""

    folders_come_last = True

    def __init__(self, file: IO[bytes], *, gzip: bool = False) -> None:
        self._file, self._length = file, 0
        self._packer = zlib.compressobj(wbits=16 + zlib.MAX_WBITS) if gzip else None

    def add(self, member: Entry, pieces: Iterable[bytes] = ()) -> None:
        item, nanoseconds = tarfile.TarInfo(member.name), _mtime_ns(member)
        item.mode, item.mtime = _mode(member), nanoseconds // 10**9
        if nanoseconds % 10**9:
            whole, part = divmod(abs(nanoseconds), 10**9)
            item.pax_headers = {"mtime": f"{'-' * (nanoseconds < 0)}{whole}.{part:09}"}
        if member.kind == "folder":
            item.type = tarfile.DIRTYPE
        else:
            item.size = member.size or 0
        place, length, packer = self._file.tell(), self._length, self._packer
        if packer and item.size > SMALL:
            packer = packer.copy()
        try:
            self._write(item.tobuf(tarfile.PAX_FORMAT, "utf-8"))
            for piece in pieces:
                self._write(piece)
        except Problem:
            self._length, self._packer = length, packer
            self._file.truncate(self._file.seek(place))
            raise
        self._write(bytes(-self._length % tarfile.BLOCKSIZE))

    def _write(self, data: bytes) -> None:
        self._file.write(self._packer.compress(data) if self._packer else data)
        self._length += len(data)

    def finish(self) -> None:
        self._write(bytes(2 * tarfile.BLOCKSIZE))
        self._write(bytes(-self._length % tarfile.RECORDSIZE))
        if self._packer:
            self._file.write(self._packer.flush())


def _mtime_ns(member: Entry) -> int:
    return time.time_ns() // 10**9 * 10**9 if member.mtime_ns is None else member.mtime_ns


def _mode(member: Entry) -> int:
    """Owners are not kept, so set-user-ID would lend out the rights of whoever unpacks."""
    if member.kind == "folder":
        return 0o755 if member.mode is None else member.mode & 0o7777
    return 0o644 if member.mode is None else member.mode & 0o1777


class Form(NamedTuple):
    top: str
    """The one folder at the top of the archive."""
    start: Callable[[IO[bytes]], BagArchive]


def form_of(target: str) -> Form | None:
    """Return the archive that a target's name asks for. A folder that is there stays a folder."""
    match = _SUFFIX.fullmatch(names.from_os(os.path.basename(target)))
    if not match or os.path.isdir(target):
        return None
    top, suffix = match[1], match[2].lower()
    if not names.is_relative_path(top):
        raise Refused(f"{target} needs a name before .{match[2]}, for the folder within it")
    if suffix != "zip":
        return Form(top, lambda file: _Tar(file, gzip=suffix != "tar"))
    if obstacle := _Zip.obstacle(top):
        raise Refused(f"{target}: {obstacle}; choose another name")
    return Form(top, _Zip)
