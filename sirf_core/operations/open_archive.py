"""Reading a zip or tar file from a stranger, for a program that judges its members itself."""

from __future__ import annotations

import errno
import io
import lzma
import os
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Literal

from sirf_core.errors import Damaged, Refused, Unreachable
from sirf_core.intake import limits
from sirf_core.intake.members import Member, tar_members, zip_members
from sirf_core.intake.tar_reader import TarReader
from sirf_core.intake.zip_reader import ZipReader, zstd
from sirf_core.units import format_size

_MALFORMED = (
    *(EOFError, ValueError, RuntimeError, IndexError, KeyError, OverflowError, struct.error),
    *(zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, tarfile.TarError),
)
_ZIP_ROW = 1024
"""The bytes that a zip's directory may spend on each member that is allowed."""
_TAR_HEADERS = 16 << 10
"""The bytes that a tar may spend beside each member, on average."""


class ArchiveMember:
    """One member, as the archive gives it. Its ``name`` may be absolute, or hold ``..``."""

    def __init__(self, member: Member, path: str) -> None:
        self._member, self._path = member, path
        self.name = member.entry.name
        self.kind: Literal["file", "folder", "link", "special"] = (
            "special" if member.is_special else member.entry.kind
        )
        self.size = member.entry.size or 0

    def chunks(self) -> Iterator[bytes]:
        """Yield exactly ``size`` bytes, or raise ``Damaged``."""
        left = self.size
        with _blaming(self._path, f"{self.name} cannot be unpacked"):
            stream: IO[bytes] | None = self._member.open()
            if stream is None:
                raise ValueError("the archive holds no bytes for it")
            with stream:
                while (chunk := stream.read(1 << 20)) and (left := left - len(chunk)) >= 0:
                    yield chunk
            if left:
                raise ValueError(f"it does not have the {self.size:,} bytes that its header gives")


@contextmanager
def open_archive(
    path: str | os.PathLike[str], *, max_size: int, max_members: int
) -> Iterator[list[ArchiveMember]]:
    """Yield the members of a zip or tar file in its own order. Nothing is written anywhere.

    A malformed archive raises ``Damaged``. One that is over a limit raises ``Refused``, as soon as
    its headers show that. Any other error says nothing about the archive.
    """
    path = os.fspath(path)
    with ExitStack() as held:
        members, size = [], 0
        with _blaming(path, "it is not a whole zip or tar file"):
            for member in _members(path, held, max_members):
                members.append(ArchiveMember(member, path))
                size += members[-1].size
                if len(members) > max_members:
                    raise _too_many(max_members)
                if size > max_size:
                    raise Refused(f"it unpacks to more than the limit of {format_size(max_size)}")
        yield members


def _members(path: str, held: ExitStack, most: int) -> Iterator[Member]:
    try:  # tar first: a tar that ends in a zip file passes for a zip
        tar = held.enter_context(TarReader.open(path, encoding="utf-8"))
    except tarfile.ReadError:
        _check_zip_directory(path, most)
        yield from zip_members(held.enter_context(closing(ZipReader(path))))
        return
    allowed = limits.TAR_HEADERS
    for member in tar_members(tar, []):
        yield member
        allowed += (member.entry.size or 0) + _TAR_HEADERS
        if tar.offset > allowed:  # compressed, they could take hours to read
            raise Refused(f"its headers are over the limit of {_TAR_HEADERS:,} bytes a member")


def _check_zip_directory(path: str, most: int) -> None:
    """Look before ``zipfile`` makes an object of every row."""
    with io.FileIO(path) as file:
        end = zipfile._EndRecData(file)  # type: ignore[attr-defined]
    if not end:
        raise ValueError("it has the form of neither")
    rows, size = end[4], end[5]
    if rows > most or size > max(most * _ZIP_ROW, 1 << 20):
        raise _too_many(most)


def _too_many(most: int) -> Refused:
    return Refused(f"it has more than the limit of {most:,} files and folders")


@contextmanager
def _blaming(path: str, what: str) -> Iterator[None]:
    """Tell the archive's faults from this machine's, in words that leave its path out."""

    def cause(error: Exception) -> str:
        return str(error).removesuffix(f"; {limits.UNPACK}").replace(path, "the archive")

    try:
        yield
    except Refused as error:
        raise Refused(cause(error)) from error
    except (*_MALFORMED, OSError) as error:
        # A decompressor's error has no number, and a false offset gives EINVAL.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise Unreachable(f"{path}: {error.strerror}") from error
        raise Damaged(f"{what}: {cause(error)}") from error
