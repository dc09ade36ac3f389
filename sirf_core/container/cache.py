"""The folder on this machine in which containers' indexes are kept. All of it is disposable."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sirf_core.errors import Refused
from sirf_core.store import Medium, Store
from sirf_core.units import parse_size

_OURS = re.compile("index-[0-9a-f]{32}")


def limit() -> int:
    """Return the bytes that all indexes together may take. With none, no index is used."""
    try:
        return parse_size(os.environ.get("SIRF_CACHE_SIZE") or "2G")
    except Refused as error:
        raise Refused(f"SIRF_CACHE_SIZE: {error}") from None


def _root() -> str:
    if home := os.environ.get("SIRF_HOME"):
        return os.path.join(home, "cache")
    if sys.platform == "linux" and "XDG_CACHE_HOME" not in os.environ:
        return os.path.expanduser("~/.cache/sirf-storage")  # without importing platformdirs
    from platformdirs import user_cache_dir

    return user_cache_dir("sirf-storage")


def checksummed(label: bytes, data: bytes) -> bytes:
    """Return data in a form that shows damage, and being mistaken for that of another label."""
    return zlib.crc32(data, zlib.crc32(label)).to_bytes(4) + data


def checked(label: bytes, blob: object) -> bytes | None:
    """Undo ``checksummed``."""
    if isinstance(blob, bytes) and checksummed(label, blob[4:]) == blob:
        return blob[4:]
    return None


class CacheFolder:
    """The files for one place. Each is only ever replaced whole, so no process needs a lock."""

    def __init__(self, store: Store, medium: Medium) -> None:
        place = medium.identifier or (medium.path and os.path.realpath(medium.path))
        which = (place or store.location.partition("?")[0]).encode(errors="backslashreplace")
        self._root = _root()
        self._path = os.path.join(self._root, "index-" + hashlib.sha256(which).hexdigest()[:32])

    def path(self, name: str) -> str:
        return os.path.join(self._path, name)

    @contextmanager
    def replacing(self, name: str) -> Iterator[str]:
        """Yield the path of an empty private file, which then takes this name."""
        os.makedirs(self._root, mode=0o700, exist_ok=True)
        os.makedirs(self._path, mode=0o700, exist_ok=True)
        draft = self.path(f"draft-{os.urandom(8).hex()}")
        os.close(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        try:
            yield draft
            os.replace(draft, self.path(name))
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft)

    def read(self, name: str, label: bytes = b"") -> bytes | None:
        with suppress(OSError), open(self.path(name), "rb") as file:
            return checked(label, file.read(1 << 20))
        return None

    def write(self, name: str, data: bytes, label: bytes = b"") -> None:
        with suppress(OSError), self.replacing(name) as draft, open(draft, "wb") as file:
            file.write(checksummed(label, data))

    def note_use(self) -> None:
        with suppress(OSError):
            os.utime(self._path)

    def clear(self) -> None:
        shutil.rmtree(self._path, ignore_errors=True)

    def make_room(self) -> None:
        """Clear the folders that were used longest ago, this one too if need be, to the limit."""
        folders = []
        with suppress(OSError):
            for folder in os.scandir(self._root):
                with suppress(OSError):
                    if _OURS.fullmatch(folder.name):
                        size = sum(file.stat().st_size for file in os.scandir(folder.path))
                        folders.append((folder.stat().st_mtime_ns, size, folder.path))
        left = limit()
        for _, size, path in sorted(folders, reverse=True):
            if size <= left:
                left -= size
            else:
                shutil.rmtree(path, ignore_errors=True)
