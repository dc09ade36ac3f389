"""``tarfile``, kept from believing what a header claims."""

from __future__ import annotations

import re
import tarfile
from typing import IO, Any, cast

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.model import names

_ZEROS, _AFTER_THE_END = bytes(tarfile.BLOCKSIZE), 1 << 20
_PAX_TYPES = (tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.SOLARIS_XHDTYPE)
_PAX_RECORD = re.compile(rb"(\d{1,20}) ([^=]+)=")
_PAX_KEYS = {
    *(b"path", b"linkpath", b"size", b"mtime", b"hdrcharset"),
    *(b"GNU.sparse." + key for key in (b"name", b"size", b"realsize", b"major", b"minor")),
    *(b"GNU.sparse." + key for key in (b"map", b"offset", b"numbytes")),
}


def _exceeded(subject: str, limit: str) -> Refused:
    return limits.exceeded(subject, limit, limits.UNPACK)


class _HeaderStream:
    """Stands in for the archive while the headers of one member are read."""

    def __init__(self, file: IO[bytes], subject: str) -> None:
        self.seek, self.tell = file.seek, file.tell
        self._file, self._subject = file, subject
        self._bytes, self._headers, self._pax_follows = 0, 0, False
        self._last = b""

    def begin(self, header: tarfile.TarInfo) -> None:
        self._headers += 1
        if self._headers > limits.TAR_CHAIN:
            raise _exceeded(self._subject, f"{limits.TAR_CHAIN} headers for one member")
        if not 0 <= header.size <= limits.FILE_SIZE:
            raise _exceeded(self._subject, f"0 to {limits.FILE_SIZE:,} bytes for a size")
        self._pax_follows = header.type in _PAX_TYPES
        if self._last[257:265] == tarfile.GNU_MAGIC:
            # GNU tar's incremental dumps have times where tarfile looks for the start of the path.
            header.name = names.from_bytes(self._last[:100].partition(b"\0")[0])

    def read(self, size: int, /) -> bytes:
        self._bytes += size
        if self._bytes > limits.TAR_HEADERS:
            raise _exceeded(self._subject, f"{limits.in_bytes(limits.TAR_HEADERS)} for one member")
        self._last = data = self._file.read(size)
        if self._pax_follows:
            self._pax_follows = False
            return self._useful_records(data)
        return data

    def check_end(self) -> bool:
        """Say whether the archive has its end marker. ``tarfile`` takes any bad header for one."""
        if not self._last:
            return False
        # Reading on also has a compressed archive hold its bytes against its own checksum.
        rest = self._file.read(_AFTER_THE_END)
        is_marker = self._last == _ZEROS and _ZEROS.startswith(rest[: len(_ZEROS)])
        if not is_marker or b"ustar" in rest:
            raise ValueError(f"{self._subject.rpartition(': ')[2]} is damaged or cut off")
        return True

    def _useful_records(self, data: bytes) -> bytes:
        """Return only the pax records that bear on an entry.

        ``tarfile`` copies every global record for every member, and before Python 3.11.10 takes
        quadratic time over records that overlap or hold long runs of digits.
        """
        kept, start = [], 0
        while match := _PAX_RECORD.match(data, start):
            end = start + int(match[1])
            if end <= match.end() or data[end - 1 : end] != b"\n":
                raise ValueError("a pax record does not have the length that it gives")
            if match[2] in _PAX_KEYS:
                kept.append(data[start:end])
            start = end
        useful = b"".join(kept)
        if re.search(rb"(?<!\d)\d{%d}" % (limits.DIGITS + 1), useful):
            raise _exceeded(self._subject, f"{limits.DIGITS} digits in a row")
        return useful


class _Header(tarfile.TarInfo):
    __slots__ = ()

    # The method that tarfile's source offers to subclasses. It is called once for each header.
    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        cast(_HeaderStream, archive.fileobj).begin(self)
        return super()._proc_member(archive)  # type: ignore[misc]


class TarReader(tarfile.TarFile):
    """Reads each member's headers in bounded memory, and always moves forward."""

    tarinfo = _Header
    _extents = 0
    has_end = True

    def next(self) -> tarfile.TarInfo | None:
        file, subject = self.fileobj, f"{self.name!s}: the header at byte {self.offset:,}"
        stream = _HeaderStream(cast(IO[bytes], file), subject)
        self.fileobj = cast(Any, stream)
        is_new = getattr(self, "firstmember", None) is None  # opening reads one member ahead
        try:
            item = super().next()
        finally:
            self.fileobj = file
        if item is None and self.offset:
            self.has_end = stream.check_end()
        if item is not None and is_new:
            self._check_member(item, subject)
            # tarfile lets the stand-in path of a sparse file with a long name hide the true one.
            item.name = item.pax_headers.get("GNU.sparse.name", item.name)
            item.pax_headers = {}  # they have been applied, and every member is kept
        return item

    def _check_member(self, item: tarfile.TarInfo, subject: str) -> None:
        limits.check_path(item.linkname, subject, limits.UNPACK)
        extents = cast(list[tuple[int, int]], item.sparse or [])
        self._extents += len(extents)
        if self._extents > limits.EXTENTS:
            raise _exceeded(subject, f"{limits.EXTENTS:,} extents of sparse files in one archive")
        sizes = [item.size, self.offset - item.offset_data]
        sizes += [number for extent in extents for number in extent]
        if min(sizes) < 0 or max(sizes) > limits.FILE_SIZE:
            raise _exceeded(subject, f"0 to {limits.FILE_SIZE:,} bytes for a size")
        if not limits.EARLIEST <= item.mtime <= limits.LATEST:
            raise _exceeded(subject, "the years 1 to 9999 for a time")
