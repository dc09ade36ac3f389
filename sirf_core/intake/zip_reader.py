"""``zipfile``, kept from reading or unpacking any amount at once."""

from __future__ import annotations

import copy
import io
import lzma
import os
import struct
import sys
import zipfile
import zlib
from typing import IO

from sirf_core.errors import Refused
from sirf_core.intake import limits
from sirf_core.store import CHUNK, Readable

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["ZipReader", "zstd"]

_DIRECTORY_ENTRY = b"PK\x01\x02"
_DEFLATE64, _ZSTANDARD, _XZ = 9, 93, 95
_PLAIN = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_METHODS = (*_PLAIN, _DEFLATE64, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, _ZSTANDARD, _XZ)
_OTHER_METHODS = {1: "Shrink", 6: "Implode", 96: "JPEG", 97: "WavPack", 98: "PPMd"}
# The inflater takes no limit on what it gives back, and this much can become 30 MB.
_DEFLATE64_FEED = 1024


class _File(io.BufferedReader):
    """``zipfile`` takes the central directory in one read, and then makes an object of each row."""

    is_opening = True

    def read(self, size: int | None = -1, /) -> bytes:
        if not self.is_opening:
            return super().read(size)
        if size is not None and size > limits.ZIP_DIRECTORY:
            limit = limits.in_bytes(limits.ZIP_DIRECTORY)
            raise limits.exceeded(f"{self.name}: its central directory", limit, limits.UNPACK)
        data = super().read(size)
        if data.count(_DIRECTORY_ENTRY) > limits.MEMBERS:
            raise limits.exceeded(self.name, f"{limits.MEMBERS:,} members", limits.UNPACK)
        return data


class ZipReader:
    def __init__(self, path: str) -> None:
        self._file = _File(io.FileIO(path))
        try:
            self._zip = zipfile.ZipFile(self._file)
            self._file.is_opening = False
            self.members = self._zip.infolist()
            for item in self.members:
                _require_readable(item, path)
            # Members that share their bytes let a small file unpack to almost any size.
            claimed = sum(item.compress_size for item in self.members)
            is_short = claimed > self._file.seek(0, os.SEEK_END)
            # A volume's number alone is no proof, since some tools count from one.
            if any(item.volume for item in self.members) and (
                is_short or os.path.exists(f"{os.path.splitext(path)[0]}.z01")
            ):
                raise Refused(f"{path} is the last part of a split zip file; {limits.UNPACK}")
            if is_short:
                raise zipfile.BadZipFile("its members claim more bytes than it has")
        except BaseException:
            self._file.close()
            raise

    def open(self, item: zipfile.ZipInfo) -> IO[bytes]:
        """Open a member, of which no read unpacks much more than it asks for."""
        if item.compress_type in _PLAIN:
            return self._zip.open(item)
        # zipfile unpacks all that it has read of the others, and 1 KiB of bzip2 can be 1 GiB.
        as_stored = copy.copy(item)
        as_stored.compress_type, as_stored.file_size = zipfile.ZIP_STORED, item.compress_size
        del as_stored.CRC  # it is that of the unpacked bytes
        return io.BufferedReader(_Unpacked(self._zip.open(as_stored), item))

    def close(self) -> None:
        self._zip.close()
        self._file.close()


def _require_readable(item: zipfile.ZipInfo, path: str) -> None:
    if item.flag_bits & 1:
        raise Refused(f"{path}: {item.filename:.200} needs a password; {limits.UNPACK}")
    if item.compress_type not in _METHODS:
        method = _OTHER_METHODS.get(item.compress_type, f"method {item.compress_type}")
        raise Refused(f"{path}: {item.filename:.200} is compressed by {method}; {limits.UNPACK}")


class _Deflate64:
    def __init__(self, packed: IO[bytes]) -> None:
        import inflate64

        self._packed, self._inflater, self._ready = packed, inflate64.Inflater(), io.BytesIO()
        # inflate64 1.0 never lets go of what it is given, so it is given the same buffer each time.
        self._feed = bytearray()

    def read(self, size: int, /) -> bytes:
        while not (data := self._ready.read(size)) and size:
            if self._inflater.eof or not (piece := self._packed.read(_DEFLATE64_FEED)):
                break
            if len(piece) == len(self._feed):
                self._feed[:] = piece
            else:
                self._feed = bytearray(piece)
            self._ready = io.BytesIO(self._inflater.inflate(self._feed))
        return data


class _Unpacked(io.RawIOBase):
    def __init__(self, packed: IO[bytes], item: zipfile.ZipInfo) -> None:
        self._packed, self._item = packed, item
        self._left, self._crc = item.file_size, 0
        self._stream: Readable
        if item.compress_type == zipfile.ZIP_BZIP2:
            import bz2

            self._stream = bz2.BZ2File(packed)
        elif item.compress_type == _DEFLATE64:
            self._stream = _Deflate64(packed)
        elif item.compress_type == _ZSTANDARD:
            self._stream = zstd.ZstdFile(packed)
        elif item.compress_type == _XZ:
            self._stream = lzma.LZMAFile(packed)  # noqa: SIM115
        else:
            filters = [_lzma_filter(packed, item.file_size)]
            self._stream = lzma.LZMAFile(packed, format=lzma.FORMAT_RAW, filters=filters)  # noqa: SIM115

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview, /) -> int:  # type: ignore[override]
        data = self._stream.read(min(len(buffer), self._left, CHUNK))
        self._left -= len(data)
        self._crc = zlib.crc32(data, self._crc)
        if not (data and self._left) and self._crc != self._item.CRC:
            raise zipfile.BadZipFile(f"Bad CRC-32 for file {self._item.filename!r}")
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._packed.close()
        super().close()


def _lzma_filter(packed: IO[bytes], size: int) -> dict[str, int]:
    """Read the nine bytes of settings that zip puts before an LZMA stream."""
    settings, dictionary = struct.unpack("<4xBI", packed.read(9))
    return {
        "id": lzma.FILTER_LZMA1,
        "lc": settings % 9,
        "lp": settings // 9 % 5,
        "pb": settings // 45,
        "dict_size": min(dictionary, size),  # no match reaches back beyond the start
    }
