"""A zip or tar file as a source. Nothing in it is ever unpacked to disk by name."""

from __future__ import annotations

import lzma
import os
import posixpath
import re
import stat
import struct
import tarfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

from msgspec.structs import replace

from sirf_core.errors import Refused, from_os_error
from sirf_core.intake import limits
from sirf_core.intake.file_tree import checked_name
from sirf_core.intake.source import Opened, Source, found, unreadable
from sirf_core.intake.tar_reader import TarReader
from sirf_core.intake.zip_reader import ZipReader
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Problem, Result

# RuntimeError is how zipfile reports a password or a compression that it does not have.
_BROKEN = (OSError, EOFError, ValueError, RuntimeError, struct.error, zlib.error, lzma.LZMAError)
# IndexError is how tarfile meets a map of holes that is cut off.
_ERRORS = (*_BROKEN, IndexError, OverflowError, zipfile.BadZipFile, tarfile.TarError)
_Member = tuple[Entry, Callable[[], IO[bytes] | None]]


class Archive(Source):
    """Its one top folder, or else its file name, is the name under which its entries lie."""

    def __init__(self, path: str, name: str | None, result: Result) -> None:
        self._path = path
        self._file: ZipReader | TarReader | None = None
        try:
            self._index(self._by_path(), name, result)
        except BaseException:
            self.close()
            raise

    def _open(self) -> Iterator[_Member]:
        if stat.S_IFMT(os.stat(self._path).st_mode) not in (stat.S_IFREG, stat.S_IFBLK):
            raise Refused(f"{self._path} is a device or pipe; save the bag as a file, and add that")
        try:  # tar first: a tar that ends in a zip file passes for a zip
            self._file = tar = TarReader.open(self._path, encoding="utf-8")
        except tarfile.ReadError:
            if not zipfile.is_zipfile(self._path):
                raise ValueError("it has the form of neither") from None
        else:
            return _tar_members(tar)
        self._file = zipped = ZipReader(self._path)
        return ((_zip_entry(zipped, i), partial(zipped.open, i)) for i in zipped.members)

    def _listed(self) -> Iterator[_Member]:
        try:
            yield from self._open()
        except _ERRORS as error:
            if isinstance(error, OSError) and error.errno:
                raise from_os_error(error, self._path) from error
            raise Refused(
                f"{self._path} is not a folder, or a whole zip or tar file: {error}"
            ) from error

    def _check_count(self, members: int) -> None:
        if members > limits.MEMBERS:
            raise limits.exceeded(self._path, f"{limits.MEMBERS:,} members", limits.UNPACK)

    def _by_path(self) -> dict[str, _Member]:
        """Judge each member as it is met, so that a bad one ends the reading."""
        inside: dict[str, _Member] = {}
        for count, (entry, opener) in enumerate(self._listed(), 1):
            self._check_count(count)
            if count - len(inside) > limits.REPEATED_FOLDERS + len(inside):
                limit = f"{limits.REPEATED_FOLDERS:,} repeated folders, and one for each member"
                raise limits.exceeded(self._path, limit, limits.UNPACK)
            limits.check_path(entry.name, self._path, limits.UNPACK)
            limits.check_path(entry.target or "", self._path, limits.UNPACK)
            path = re.sub(r"^(\./)+", "", entry.name).rstrip("/")
            if path in ("", ".") and entry.kind == "folder":
                continue
            if not names.is_relative_path(path):
                raise Refused(f"{self._path} holds {entry.name}, which leads outside it")
            if path in inside and not entry.kind == inside[path][0].kind == "folder":
                raise Refused(f"{self._path} holds {path} twice")
            inside[path] = (entry, opener)
        return inside

    def _index(self, inside: dict[str, _Member], name: str | None, result: Result) -> None:
        tops = {path.partition("/")[0] for path in inside} - {"__MACOSX"}
        folder = tops.pop() if len(tops) == 1 and "bagit.txt" not in tops else None
        stem = re.sub(r"(\.tar)?\.[^.]*$", "", names.from_os(os.path.basename(self._path)))
        top = checked_name(name or folder or stem)
        self.tops = [top]
        self._members: dict[str, _Member] = {}
        for path, (entry, opener) in inside.items():
            if folder and path.partition("/")[0] != folder:
                continue
            stored = top + path[len(folder) :] if folder else f"{top}/{path}"
            entry.name = stored
            self._members[stored] = (entry, opener)
        if len(self._members) < len(inside):
            result.notes.append("the __MACOSX folder beside the bag is no part of it")
        for stored in list(self._members):
            for above in names.ancestors(stored):
                if len(above) < len(top):
                    break
                if holder := self._members.get(above):
                    if holder[0].kind != "folder":
                        raise Refused(f"{self._path} holds {stored} beneath a file or link")
                    break  # the folders above that one are made in its own turn
                self._members[above] = (found(above, kind="folder"), _no_bytes)
            self._check_count(len(self._members))

    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        """Yield entries in the archive's own order, the only quick one if it is compressed."""
        return (replace(entry) for entry, _ in self._members.values())

    def open(self, entry: Entry) -> Opened:
        try:
            stream = self._members[entry.name][1]()
        except (*_ERRORS, KeyError) as error:
            raise unreadable(error) from error
        except MemoryError:  # LZMA sets its whole dictionary aside at the start
            raise Problem("failed", "unpacking it needs more memory than is allowed") from None
        if stream is None:
            raise Problem("failed", "the archive holds no bytes for it")
        return _OpenMember(stream, entry.size)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class _OpenMember(Opened):
    def __init__(self, stream: IO[bytes], size: int | None) -> None:
        self._member, self._size = stream, size

    def read(self, size: int, /) -> bytes:
        try:
            return self._member.read(size)
        except _ERRORS as error:
            raise unreadable(error) from error

    def confirm(self, size: int) -> None:
        if self._size not in (None, size):
            raise Problem("damaged", f"the archive holds {size} of its {self._size} bytes")

    def close(self) -> None:
        self._member.close()


def _no_bytes() -> None:
    return None


def _tar_members(tar: TarReader) -> Iterator[_Member]:
    # tarfile would search all the members for each hard link.
    earlier: dict[str, tarfile.TarInfo | None] = {}
    for item in tar:
        entry = _tar_entry(item)
        holder = earlier.get(posixpath.normpath(item.linkname)) if item.islnk() else item
        earlier[posixpath.normpath(item.name)] = holder
        if holder and holder.isreg():
            entry.size = holder.size
        yield entry, partial(tar.extractfile, holder) if holder else _no_bytes


def _tar_entry(item: tarfile.TarInfo) -> Entry:
    entry = found(item.name, mtime_ns=round(item.mtime * 10**6) * 1000, mode=item.mode & 0o7777)
    if item.isdir():
        entry.kind = "folder"
    elif item.issym():
        entry.kind, entry.target, entry.mode = "link", item.linkname, None
    elif not (item.isreg() or item.islnk()):
        raise ValueError(f"{item.name:.200} is a device or FIFO")
    return entry


def _zip_entry(zipped: ZipReader, item: zipfile.ZipInfo) -> Entry:
    # Without the UTF-8 flag a name's encoding is unknown, so its bytes are kept as they are.
    is_utf8 = item.flag_bits & 0x800 or item.filename != item.orig_filename
    name = item.filename if is_utf8 else names.from_bytes(item.filename.encode("cp437"))
    unix_mode = item.external_attr >> 16 if item.create_system == 3 else 0
    if item.create_system != 3:
        name = name.replace("\\", "/")
    entry = found(name, mtime_ns=_zip_time(item) * 10**9, mode=stat.S_IMODE(unix_mode) or None)
    if name.endswith("/"):
        entry.kind = "folder"
    elif stat.S_ISLNK(unix_mode):
        with zipped.open(item) as link:
            target = link.read(4 * limits.PATH + 1)  # enough for one that is too long to show
        entry.kind, entry.target, entry.mode = "link", names.from_bytes(target), None
    else:
        entry.size = item.file_size
    return entry


def _zip_time(item: zipfile.ZipInfo) -> int:
    """Return the UTC time of the extended timestamp, or else zip's own, which has no zone."""
    extra = item.extra
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        if kind == 0x5455 and length >= 5 and extra[4] & 1:
            return int(struct.unpack_from("<i", extra, 5)[0])
        extra = extra[4 + length :]
    return int(time.mktime((*item.date_time, 0, 0, -1)))
