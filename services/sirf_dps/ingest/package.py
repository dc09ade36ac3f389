"""The files of a SIP, read where they lie in its ZIP or TAR."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xxhash

import sirf_core
from sirf_core import ArchiveMember
from sirf_core.errors import Damaged, Refused
from sirf_core.units import format_size
from sirf_dps.ingest.findings import Fault, Postponed
from sirf_dps.ingest.rules import Rules

SMALL = 1 << 20
"""A file of up to this size is one chunk."""
# What Linux can restore, with room for the folders above it.
_LONGEST_NAME, _LONGEST_PATH, _DEEPEST = 255, 3000, 200


class Package:
    """Holds only plain files, with distinct paths that stay beneath any folder."""

    def __init__(
        self, members: list[ArchiveMember], reader: Executor, stop: threading.Event
    ) -> None:
        self._reader, self._stop = reader, stop
        self._seen: dict[ArchiveMember, bytes] = {}
        self.files: dict[str, ArchiveMember] = {}
        """In the archive's own order, the only quick one if it is a compressed TAR."""
        for member in members:
            path = _plain_path(member.name)
            if member.kind == "folder":
                continue
            if member.kind != "file":
                raise Fault(f"{member.name} is a link or a device, and a SIP holds only files")
            if not path:
                raise Fault("a file in the archive has no name")
            if self.files.setdefault(path, member) is not member:
                raise Fault(f"the archive holds {path} twice")
        self._check_folders()

    @property
    def size(self) -> int:
        return sum(member.size for member in self.files.values())

    def respell(self, spellings: dict[str, str]) -> None:
        """Give some files other paths, which no file has yet."""
        self.files = {spellings.get(path, path): member for path, member in self.files.items()}
        self._check_folders()

    def chunks(self, path: str) -> Iterator[bytes]:
        """Yield a file's bytes. Unless they are those that the first reading gave, this raises
        at their end, so what is stored is what was checked."""
        chunks = self._summed(path)
        return chunks if self.files[path].size <= SMALL else self._ahead(chunks)

    def _ahead(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Unpack the next chunk while the caller is hashing this one."""
        coming = self._reader.submit(next, chunks, b"")
        while chunk := coming.result():
            coming = self._reader.submit(next, chunks, b"")
            yield chunk

    def _summed(self, path: str) -> Iterator[bytes]:
        member, summed = self.files[path], xxhash.xxh3_128()
        try:
            for chunk in member.chunks():
                if self._stop.is_set():
                    raise Postponed("the service is stopping")
                summed.update(chunk)
                yield chunk
        except (Damaged, Refused) as error:
            if member in self._seen:
                raise Postponed(f"the work folder's disk has changed the SIP: {error}") from error
            raise Fault(str(error)) from error
        if self._seen.setdefault(member, summed.digest()) != summed.digest():
            raise Postponed(f"the work folder's disk gave other bytes for {path} than before")

    def read(self, path: str, limit: int) -> bytes:
        if path not in self.files:
            deeper = next((other for other in self.files if other.endswith(f"/{path}")), None)
            hint = f"; {deeper} must be moved there" if deeper else ""
            raise Fault(f"there is no {path} at the root of the SIP{hint}")
        if self.files[path].size > limit:
            raise Fault(f"{path} is larger than the limit of {format_size(limit)}")
        return b"".join(self.chunks(path))

    def _check_folders(self) -> None:
        for path in self.files:
            folder = _plain_path(path)
            while folder := folder.rpartition("/")[0]:
                if folder in self.files:
                    raise Fault(f"the archive holds {folder} both as a file and as a folder")


class Stream:
    """Lets a commit read what ``Package.chunks`` yields."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, b""

    def read(self, size: int, /) -> bytes:
        data = self._rest or next(self._chunks, b"")
        self._rest = data[size:]
        return data[:size]


@contextmanager
def open_package(path: Path, rules: Rules, stop: threading.Event) -> Iterator[Package]:
    """Raise ``Fault``, having read only headers, if the archive is unsafe or over a limit."""
    with ExitStack() as stack:
        try:
            members = stack.enter_context(
                sirf_core.open_archive(
                    path, max_size=rules.max_unpacked, max_members=rules.max_files
                )
            )
        except (Damaged, Refused) as error:
            raise Fault(f"the SIP cannot be unpacked: {error}") from error
        yield Package(members, stack.enter_context(ThreadPoolExecutor(1, "unpack")), stop)


def leads_outside(path: str) -> bool:
    """Windows takes a backslash for a slash, and a DIP may be unpacked there."""
    return path.startswith(("/", "\\")) or ".." in path.replace("\\", "/").split("/")


def _plain_path(name: str) -> str:
    if leads_outside(name):
        raise Fault(f"the path {name} leads outside the SIP")
    if "\0" in name:
        raise Fault(f"the path {name} holds a null character")
    parts = [part for part in name.split("/") if part not in ("", ".")]
    sizes = [len(part.encode(errors="surrogateescape")) for part in parts]
    if sum(sizes) + len(parts) > _LONGEST_PATH or len(parts) > _DEEPEST:
        raise Fault(
            f"the path {name:.200} is over the limit of {_LONGEST_PATH:,} bytes or "
            f"{_DEEPEST} folders"
        )
    if max(sizes, default=0) > _LONGEST_NAME:
        raise Fault(f"a name in {name:.200} is over the limit of {_LONGEST_NAME} bytes")
    return "/".join(parts)
