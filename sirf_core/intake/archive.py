"""A zip or tar file as a source. Nothing in it is ever unpacked to disk by name."""

from __future__ import annotations

import lzma
import os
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
from sirf_core.intake.file_tree import checked_name
from sirf_core.intake.source import Opened, Source, found, unreadable
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Problem, Result

# RuntimeError is how zipfile reports a password or a compression that it does not have.
_BROKEN = (OSError, EOFError, ValueError, RuntimeError, struct.error, zlib.error, lzma.LZMAError)
_ERRORS = (*_BROKEN, zipfile.BadZipFile, tarfile.TarError)
_Member = tuple[Entry, Callable[[], IO[bytes] | None]]


class Archive(Source):
    """Its one top folder, or else its file name, is the name under which its entries lie."""

    def __init__(self, path: str, name: str | None, result: Result) -> None:
        self._path = path
        self._file: zipfile.ZipFile | tarfile.TarFile | None = None
        try:
            members = list(self._open())
        except _ERRORS as error:
            self.close()
            if isinstance(error, OSError) and error.errno:
                raise from_os_error(error, path) from error
            raise Refused(f"{path} is not a folder, or a whole zip or tar file: {error}") from error
        try:
            self._index(members, name, result)
        except Refused:
            self.close()
            raise

    def _open(self) -> Iterator[_Member]:
        # Tar first: a tar that ends in a zip file passes for a zip.
        if tarfile.is_tarfile(self._path) or not zipfile.is_zipfile(self._path):
            try:
                self._file = tar = tarfile.open(self._path, encoding="utf-8")  # noqa: SIM115
            except tarfile.ReadError:
                raise ValueError("it has the form of neither") from None
            return ((_tar_entry(item), partial(tar.extractfile, item)) for item in tar)
        self._file = zipped = zipfile.ZipFile(self._path)
        return ((_zip_entry(zipped, i), partial(zipped.open, i)) for i in zipped.infolist())

    def _index(self, members: list[_Member], name: str | None, result: Result) -> None:
        inside: dict[str, _Member] = {}
        for entry, opener in members:
            path = re.sub(r"^(\./)+", "", entry.name).rstrip("/")
            if path in ("", ".") and entry.kind == "folder":
                continue
            if not names.is_relative_path(path):
                raise Refused(f"{self._path} holds {entry.name}, which leads outside it")
            if path in inside and not entry.kind == inside[path][0].kind == "folder":
                raise Refused(f"{self._path} holds {path} twice")
            inside[path] = (entry, opener)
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
            self._members[stored] = (replace(entry, name=stored), opener)
        if len(self._members) < len(inside):
            result.notes.append("the __MACOSX folder beside the bag is no part of it")
        for stored in list(self._members):
            for above in names.ancestors(stored):
                if len(above) >= len(top):
                    holder = self._members.setdefault(
                        above, (found(above, kind="folder"), lambda: None)
                    )
                    if holder[0].kind != "folder":
                        raise Refused(f"{self._path} holds {stored} beneath a file or link")

    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        """Yield entries in the archive's own order, the only quick one if it is compressed."""
        return (replace(entry) for entry, _ in self._members.values())

    def open(self, entry: Entry) -> Opened:
        try:
            stream = self._members[entry.name][1]()
        except (*_ERRORS, KeyError) as error:
            raise unreadable(error) from error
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


def _tar_entry(item: tarfile.TarInfo) -> Entry:
    entry = found(item.name, mtime_ns=round(item.mtime * 10**6) * 1000, mode=item.mode & 0o7777)
    if item.isdir():
        entry.kind = "folder"
    elif item.issym():
        entry.kind, entry.target, entry.mode = "link", item.linkname, None
    elif item.isreg():
        entry.size = item.size
    elif not item.islnk():
        raise ValueError(f"{item.name} is a device or FIFO")
    return entry


def _zip_entry(zipped: zipfile.ZipFile, item: zipfile.ZipInfo) -> Entry:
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
            entry.kind, entry.target, entry.mode = "link", names.from_bytes(link.read(4096)), None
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
