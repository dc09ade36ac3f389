"""What each kind of member of a zip or tar file stands for."""

from __future__ import annotations

import posixpath
import stat
import struct
import tarfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, NamedTuple

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.intake.source import found
from sirf_core.intake.tar_reader import TarReader
from sirf_core.intake.zip_reader import ZipReader
from sirf_core.model import names
from sirf_core.model.entry import Entry

_APPLE_DOUBLE = b"\x00\x05\x16\x07"
_DUMPED_FOLDER, _LABEL, _CONTINUED = b"D", b"V", b"M"  # types of GNU tar's own
_UNIX_SYSTEMS = (3, 19)
_UTF8_FLAG, _DOS_FOLDER = 0x800, 0x10
_NTFS_TIMES, _UNIX_TIMES, _OLD_UNIX_TIMES, _UNICODE_PATH = 0x000A, 0x5455, 0x5855, 0x7075
_NTFS_AT_1970 = 116_444_736 * 10**9


def _no_bytes() -> None:
    return None


class Member(NamedTuple):
    entry: Entry
    open: Callable[[], IO[bytes] | None] = _no_bytes
    has_code_page: bool = False
    """The archive does not say how its name is encoded."""
    is_apple_double: bool = False
    """It holds the attributes that a Mac has for another file."""
    is_special: bool = False
    """It is a device or FIFO."""


def tar_members(tar: TarReader, notes: list[str]) -> Iterator[Member]:
    # tarfile would search all the members for each hard link.
    earlier: dict[str, tarfile.TarInfo | None] = {}
    for item in tar:
        if item.type == _LABEL:
            continue
        if item.type == _CONTINUED:
            raise Refused(f"{tar.name!s} is one volume of several; {limits.UNPACK}")
        holder = earlier.get(_key(item.linkname)) if item.islnk() else item
        earlier[_key(item.name)] = holder
        entry = found(item.name, mtime_ns=round(item.mtime * 10**6) * 1000, mode=item.mode & 0o7777)
        member = Member(entry, has_code_page=True, is_special=bool(holder and holder.isdev()))
        if item.isdir() or item.type == _DUMPED_FOLDER:
            entry.kind = "folder"
        elif holder and holder.issym():
            entry.kind, entry.target, entry.mode = "link", holder.linkname, None
        elif holder and not holder.isdev():  # POSIX makes a file of any type that is not known
            entry.size = holder.size
            member = member._replace(open=partial(tar.extractfile, holder))
        yield _with_apple_double(member) if holder is item else member
    if not tar.has_end:
        notes.append("warning: the tar file has no end marker, so it may have been cut off")


def _key(path: str) -> str:
    return posixpath.normpath(path).lstrip("/")


def _with_apple_double(member: Member) -> Member:
    """Look now, while a compressed tar is at this member."""
    if member.entry.name.rpartition("/")[2].startswith("._") and (stream := member.open()):
        with stream:
            return member._replace(is_apple_double=stream.read(4) == _APPLE_DOUBLE)
    return member


def zip_members(zipped: ZipReader) -> Iterator[Member]:
    # In the code pages of East Asia the byte of a backslash is also half of many characters.
    has_slashes = any("/" in item.orig_filename for item in zipped.members)
    for item in zipped.members:
        fields = _extra_fields(item)
        name, has_code_page = _zip_name(item, fields.get(_UNICODE_PATH, b""))
        is_unix = item.create_system in _UNIX_SYSTEMS
        if not is_unix and not (has_slashes and has_code_page and not name.isascii()):
            name = name.replace("\\", "/")
        mode = item.external_attr >> 16 if is_unix else 0
        entry = found(name, mtime_ns=_zip_time(item, fields), mode=stat.S_IMODE(mode) or None)
        member = Member(entry, has_code_page=has_code_page)
        is_marked = stat.S_ISDIR(mode) or item.external_attr & _DOS_FOLDER
        if name.endswith("/") or (is_marked and not item.file_size):
            entry.kind = "folder"
        elif stat.S_ISLNK(mode):
            with zipped.open(item) as link:
                target = link.read(4 * limits.PATH + 1)  # enough for one that is too long to show
            entry.kind, entry.target, entry.mode = "link", names.from_bytes(target), None
        else:
            entry.size = item.file_size
            member = _with_apple_double(member._replace(open=partial(zipped.open, item)))
        yield member


def _extra_fields(item: zipfile.ZipInfo) -> dict[int, bytes]:
    fields, at = {}, 0
    while at + 4 <= len(item.extra):
        kind, length = struct.unpack_from("<HH", item.extra, at)
        fields[kind] = item.extra[at + 4 : at + 4 + length]
        at += 4 + length
    return fields


def _zip_name(item: zipfile.ZipInfo, unicode_path: bytes) -> tuple[str, bool]:
    """Return a name, and whether it is bytes of an unknown encoding."""
    if item.flag_bits & _UTF8_FLAG:
        return item.orig_filename, False
    raw = item.orig_filename.encode("cp437")
    # The CRC gives away a field that was left behind by a tool that renamed the member.
    if unicode_path[5:] and unicode_path[:5] == struct.pack("<BI", 1, zlib.crc32(raw)):
        return names.from_bytes(unicode_path[5:]), False
    return names.from_bytes(raw), True


def _zip_time(item: zipfile.ZipInfo, fields: dict[int, bytes]) -> int:
    """Return in nanoseconds the UTC time of an extra field, or else zip's own, with no zone."""
    if len(unix := fields.get(_UNIX_TIMES, b"")) >= 5 and unix[0] & 1:
        return int.from_bytes(unix[1:5], "little", signed=True) * 10**9
    if len(ntfs := fields.get(_NTFS_TIMES, b"")) >= 16 and ntfs[4:6] == b"\1\0":
        ticks = int.from_bytes(ntfs[8:16], "little")
        if ticks and (ticks - _NTFS_AT_1970) // 10**7 <= limits.LATEST:
            return (ticks - _NTFS_AT_1970) * 100
    if len(old := fields.get(_OLD_UNIX_TIMES, b"")) >= 8:
        return int.from_bytes(old[4:8], "little", signed=True) * 10**9
    return int(time.mktime((*item.date_time, 0, 0, -1))) * 10**9
