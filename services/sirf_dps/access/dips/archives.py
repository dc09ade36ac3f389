"""Writing a package as ZIP or TAR, and reading it back, in bounded memory."""

from __future__ import annotations

import io
import stat
import tarfile
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from sirf_dps.access.dips.shelf import Format

PIECE = 1 << 20
_MODE = 0o644
_SAMPLE = 256 << 10


class Member(NamedTuple):
    path: str
    size: int
    pieces: Iterable[bytes]


def write(target: Path, format: Format, members: Iterable[Member], date: float) -> None:
    """Write the members in order. Whatever their pieces raise is raised here."""
    if format is Format.ZIP:
        with zipfile.ZipFile(target, "w") as archive:
            for member in members:
                _add_to_zip(archive, member, date)
    else:
        with tarfile.open(target, "w", format=tarfile.PAX_FORMAT, encoding="utf-8") as tar:
            for member in members:
                _add_to_tar(tar, member, date)


def read(source: Path, format: Format) -> Iterator[Member]:
    """Yield the members. The pieces of each must be taken before the next."""
    if format is Format.ZIP:
        with zipfile.ZipFile(source) as archive:
            for listed in archive.infolist():
                with archive.open(listed) as stream:
                    yield Member(listed.filename, listed.file_size, pieces_of(stream))
    else:
        with tarfile.open(source, "r:", encoding="utf-8") as tar:
            for header in tar:
                file = tar.extractfile(header)
                yield Member(header.name, header.size, pieces_of(file) if file else ())


def pieces_of(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, PIECE), b"")


def _add_to_zip(archive: zipfile.ZipFile, member: Member, date: float) -> None:
    header = zipfile.ZipInfo(member.path, time.gmtime(date)[:6])
    pieces = iter(member.pieces)
    first = next(pieces, b"")
    header.compress_type = zipfile.ZIP_DEFLATED if _shrinks(first) else zipfile.ZIP_STORED
    header.external_attr = (stat.S_IFREG | _MODE) << 16
    header.file_size = member.size  # by which zipfile knows when it needs ZIP64
    with archive.open(header, "w") as stream:
        stream.write(first)
        stream.writelines(pieces)


def _shrinks(beginning: bytes) -> bool:
    """Most media are compressed already, and deflating them again is slow and gains nothing."""
    sample = beginning[:_SAMPLE]
    return len(zlib.compress(sample, 1)) < 0.95 * len(sample)


def _add_to_tar(tar: tarfile.TarFile, member: Member, date: float) -> None:
    header = tarfile.TarInfo(member.path)
    header.size, header.mode, header.mtime = member.size, _MODE, int(date)
    with io.BufferedReader(_Stream(member.pieces), PIECE) as stream:
        tar.addfile(header, stream)
        stream.read(1)  # tarfile reads nothing of an empty file, which would then go unchecked


class _Stream(io.RawIOBase):
    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces, self._held = filter(None, pieces), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        held = self._held or memoryview(next(self._pieces, b""))
        size = min(len(held), len(buffer))
        buffer[:size], self._held = held[:size], held[size:]
        return size
