"""A zip or tar file as a source. Nothing in it is ever unpacked to disk by name."""

from __future__ import annotations

import lzma
import os
import posixpath
import re
import stat
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from typing import IO

from msgspec.structs import replace

from sirf_core.errors import Refused, from_os_error
from sirf_core.intake import limits
from sirf_core.intake.file_tree import checked_name
from sirf_core.intake.member_names import in_code_page, respelled
from sirf_core.intake.members import Member, tar_members, zip_members
from sirf_core.intake.source import Opened, Source, found, unreadable
from sirf_core.intake.tar_reader import TarReader
from sirf_core.intake.zip_reader import ZipReader, zstd
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Problem, Result
from sirf_core.units import some_of

# RuntimeError is how zipfile reports a feature that it does not have.
_BROKEN = (OSError, EOFError, ValueError, RuntimeError, struct.error, zlib.error, lzma.LZMAError)
# IndexError is how tarfile meets a map of holes that is cut off.
_ERRORS = (
    *_BROKEN,
    IndexError,
    OverflowError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zstd.ZstdError,
)
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_OTHER_FORMS = {
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!": "RAR",
    b"LZIP": "lzip",
    b"\x04\x22\x4d\x18": "LZ4",
    b"\x1f\x9d": "compress",
}
_LITTER = re.compile(r"(^|/)(__MACOSX(/|$)|(\._[^/]*|\.DS_Store|Thumbs\.db|[dD]esktop\.ini)$)")
_LINK_HOPS = 40


class Archive(Source):
    """The folder of its bag, or else its file name, is the name under which its entries lie."""

    def __init__(self, path: str, name: str | None, result: Result, *, follow_links: bool) -> None:
        self._path, self._notes, self._held = path, result.notes, ExitStack()
        self._name = name
        self._stem = re.sub(r"(\.tar)?\.[^.]*$", "", names.from_os(os.path.basename(path)))
        self._members: dict[str, Member] = {}
        """By path within the bag, whose own folder is the empty one."""
        try:
            self._index(self._by_path())
            if follow_links:
                self._follow_links()
        except BaseException:
            self.close()
            raise

    def _open(self) -> Iterator[Member]:
        path, hold = self._path, self._held.enter_context
        if stat.S_IFMT(os.stat(path).st_mode) not in (stat.S_IFREG, stat.S_IFBLK):
            raise Refused(f"{path} is a device or pipe; save the bag as a file, and add that")
        with open(path, "rb") as file:
            start = file.read(4)
        if start == _ZSTANDARD:
            unpacked = hold(zstd.ZstdFile(path))
            return tar_members(
                hold(TarReader.open(path, "r:", unpacked, encoding="utf-8")), self._notes
            )
        try:  # tar first: a tar that ends in a zip file passes for a zip
            return tar_members(hold(TarReader.open(path, encoding="utf-8")), self._notes)
        except tarfile.ReadError:
            for mark, form in _OTHER_FORMS.items():
                if start.startswith(mark):
                    raise Refused(f"{path} is in the form of {form}; {limits.UNPACK}") from None
            if not zipfile.is_zipfile(path):
                raise ValueError("it has the form of neither") from None
        return zip_members(hold(closing(ZipReader(path))))

    def _listed(self) -> Iterator[Member]:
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

    def _by_path(self) -> dict[str, Member]:
        """Judge each member as it is met, so that a bad one ends the reading."""
        inside: dict[str, Member] = {}
        replaced = set()
        for count, member in enumerate(self._listed(), 1):
            entry = member.entry
            self._check_count(count)
            if count - len(inside) > limits.REPEATED_FOLDERS + len(inside):
                limit = f"{limits.REPEATED_FOLDERS:,} repeated folders or files"
                raise limits.exceeded(
                    self._path, f"{limit}, and one for each member", limits.UNPACK
                )
            limits.check_path(entry.name, self._path, limits.UNPACK)
            limits.check_path(entry.target or "", self._path, limits.UNPACK)
            # Like tar and unzip, drop the slash at the start of an absolute path.
            path = "/".join(part for part in entry.name.split("/") if part not in ("", "."))
            if not path and entry.kind == "folder":
                continue
            if not names.is_relative_path(path):
                raise Refused(f"{self._path} holds {entry.name}, which leads outside it")
            if path in inside and (entry.kind == "folder") != (inside[path].entry.kind == "folder"):
                raise Refused(f"{self._path} holds {path} twice, once as a folder")
            if path in inside and entry.kind != "folder":  # as appending to an archive leaves it
                replaced.add(path)
                del inside[path]
            inside[path] = member
        if replaced:
            which = some_of(sorted(replaced))
            self._notes.append(f"warning: of members with one name, the last was taken: {which}")
        return inside

    def _bag_folder(self, inside: dict[str, Member]) -> str:
        """Return the outermost folder that has a ``bagit.txt``. Nothing of worth lies beside it."""
        declared = [p.rpartition("/")[0] for p in inside if p.rpartition("/")[2] == "bagit.txt"]
        if not (folder := min(declared, key=len, default="")):
            return ""
        above, start = {folder, *names.ancestors(folder)}, f"{folder}/"
        beside = [path for path in inside if not path.startswith(start) and path not in above]
        for path in beside:
            if inside[path].entry.kind != "folder" and not _LITTER.search(path):
                raise Refused(
                    f"{self._path} holds {path} beside the bag {folder}, and that would not be "
                    "stored; unpack it, and add its parts one by one"
                )
        if beside := sorted({re.sub(r"(?<=__MACOSX)/.*", "", path) for path in beside}):
            self._notes.append(f"what lies beside the bag is no part of it: {some_of(beside)}")
        return folder

    def _index(self, inside: dict[str, Member]) -> None:
        folder = self._bag_folder(inside)
        self.tops = [checked_name(self._name or folder.rpartition("/")[2] or self._stem)]
        for path, member in inside.items():
            if folder and path != folder and not path.startswith(f"{folder}/"):
                continue
            within = path[len(folder) :].lstrip("/")
            if not member.is_special:
                self._members[within] = member
            elif within.startswith("data/"):
                raise Refused(f"{self._path} is not a valid bag: {within} is a device or FIFO")
            else:
                self._notes.append(f"warning: {within} is a device or FIFO, and was left out")
        for path, member in list(self._members.items()):
            for above in (*names.ancestors(path), "") if path else ():
                if holder := self._members.get(above):
                    if holder.entry.kind != "folder":
                        raise Refused(f"{self._path} holds {path} beneath a file or link")
                    break  # the folders above that one are made in its own turn
                implied = found(above, kind="folder")
                self._members[above] = Member(implied, has_code_page=member.has_code_page)
            self._check_count(len(self._members))

    def _follow_links(self) -> None:
        """Put in the place of each link the file of the bag that it leads to, if there is one."""
        for path, member in list(self._members.items()):
            at, reached = path, member
            for _ in range(_LINK_HOPS):
                if (target := reached.entry.target) is None:
                    break
                at = posixpath.normpath(posixpath.join(posixpath.dirname(at), target))
                reached = self._members.get(at, member)
                if reached is member:
                    break
            if reached is not member and reached.entry.kind == "file":
                self._members[path] = member._replace(entry=reached.entry, open=reached.open)

    @property
    def has_foreign_names(self) -> bool:
        return not all(name.isascii() for name in (*self.tops, *self._members))

    def respell(self, listed: Collection[str]) -> None:
        """Give members the spelling of the ``listed`` paths, whatever encoding the archive has."""
        # The bag's own folder is in no manifest, but the archive is mostly named after it.
        top, is_ours = self.tops[0], not self._name and self.tops[0] != self._stem
        members = {path: member.has_code_page for path, member in self._members.items()}
        new, page = respelled(members, listed)
        if is_ours and self._members[""].has_code_page:
            as_stem = respelled({top: True}, [self._stem])[0].get(top)
            self.tops = [as_stem or in_code_page(top, page)]
        links = (m for m in self._members.values() if m.entry.target and m.has_code_page)
        for link in (member.entry for member in links):
            link.target = in_code_page(link.target or "", page)
        self._members = {new.get(path, path): member for path, member in self._members.items()}
        if new:
            how = f"in the code page {page}" if page else "in another Unicode form"
            self._notes.append(
                f"the archive has names {how}; they are stored as the bag lists them"
            )

    def drop_apple_doubles(self, unlisted: Collection[str]) -> list[str]:
        """Leave out, and return, those of some files that a Mac would not unpack as files."""
        dropped = sorted(path for path in unlisted if self._members[path].is_apple_double)
        for path in dropped:
            del self._members[path]
        return dropped

    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        """Yield entries in the archive's own order, the only quick one if it is compressed."""
        for path, member in self._members.items():
            yield replace(member.entry, name=f"{self.tops[0]}/{path}" if path else self.tops[0])

    def open(self, entry: Entry) -> Opened:
        try:
            stream = self._members[entry.name[len(self.tops[0]) + 1 :]].open()
        except (*_ERRORS, KeyError) as error:
            raise unreadable(error) from error
        except MemoryError:  # LZMA sets its whole dictionary aside at the start
            raise Problem("failed", "unpacking it needs more memory than is allowed") from None
        if stream is None:
            raise Problem("failed", "the archive holds no bytes for it")
        return _OpenMember(stream, entry.size)

    def close(self) -> None:
        self._held.close()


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
