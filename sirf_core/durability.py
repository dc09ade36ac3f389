"""Making local files durable with as few waits as the file system allows."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from sirf_core.errors import from_os_error

_WRITE_BACK = 16 << 20
_BLOCK = 4096
_ZEROS = bytes(_BLOCK)
_SHORTEST_HOLE = 8 * _BLOCK

# On these, syncfs flushes every file and reports a failed write-back. FUSE and network file
# systems may answer it without doing either.
_HONEST_SYNCFS = {"ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs", "overlay"}


@contextmanager
def folder_fd(path: str) -> Iterator[int]:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield fd
    finally:
        os.close(fd)


def is_within(path: str | os.PathLike[str], folder: str) -> bool:
    return (os.path.realpath(path) + "/").startswith(os.path.realpath(folder) + "/")


def sync_folder(path: str) -> None:
    """Make a folder's list of names durable."""
    with folder_fd(path) as fd:
        os.fsync(fd)


def make_folders(path: str) -> None:
    """Create a folder and its missing parents, durably."""
    if not os.path.isdir(path):
        parent = os.path.dirname(path)
        make_folders(parent)
        try:
            os.mkdir(path)
        except FileExistsError:
            if not os.path.isdir(path):
                raise
        sync_folder(parent)


def can_sync_at_once(path: str) -> bool:
    """Say whether ``sync_file_system`` can stand in for an fsync of each file under ``path``."""
    return sys.platform == "linux" and _file_system(os.stat(path).st_dev) in _HONEST_SYNCFS


def _file_system(device: int) -> str:
    """Return the type of the file system on a device, or nothing if no mount tells."""
    wanted = f"{os.major(device)}:{os.minor(device)}"
    with suppress(OSError), open("/proc/self/mountinfo", errors="replace") as mounts:
        for line in mounts:
            if line.split()[2] == wanted:
                return line.partition(" - ")[2].split()[0]
    return ""


def mount_table() -> Iterator[tuple[str, str, str, bool]]:
    """Yield each mount's point, type and source, and whether it is writable."""
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as table:
        for line in table:
            before, _, after = line.partition(b" - ")
            fields, (kind, source) = before.split(b" "), after.split(b" ")[:2]
            yield _unescape(fields[4]), kind.decode(), _unescape(source), fields[5][:2] == b"rw"


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda code: bytes([int(code[1], 8)]), field))


def sync_file_system(fd: int) -> None:
    """Flush the file system that holds ``fd``.

    Write errors are reported only if they came after ``fd`` was opened, so open it first.
    """
    import ctypes

    if ctypes.CDLL(None, use_errno=True).syncfs(fd) != 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def drop_cache(fd: int, offset: int = 0, length: int = 0) -> None:
    """Start writing a range's dirty pages, and forget its clean ones."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(fd, offset, length, os.POSIX_FADV_DONTNEED)


def write_all(fd: int, pieces: Iterable[bytes]) -> None:
    """Write every piece, starting write-back early so that the final sync has little to do.

    What has reached the disk is let go, which spares the cache and reuses its pages.
    """
    written = started = 0
    for piece in pieces:
        done = os.write(fd, piece)
        while done < len(piece):
            done += os.write(fd, memoryview(piece)[done:])
        written += done
        if written - started >= _WRITE_BACK:
            drop_cache(fd, max(written - 16 * _WRITE_BACK, 0))
            started = written


def write_sparse(fd: int, pieces: Iterable[bytes]) -> None:
    """Like ``write_all``, for an empty file. Long runs of zeros become holes, except on tape."""
    write_all(fd, _between_holes(fd, pieces))


def _between_holes(fd: int, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Yield what must be written, and move the file's end and position past the rest."""
    offset, takes_holes = 0, None
    for piece in pieces:
        done = 0
        for start, stop in _zero_runs(piece, offset) if len(piece) >= _SHORTEST_HOLE else ():
            if takes_holes is None:
                takes_holes = _takes_holes(fd)
            if not takes_holes:
                break
            if start > done:
                yield piece[done:start]
            os.ftruncate(fd, offset + stop)
            os.lseek(fd, offset + stop, os.SEEK_SET)
            done = stop
        if done < len(piece):
            yield piece[done:]
        offset += len(piece)


def _zero_runs(piece: bytes, offset: int) -> Iterator[tuple[int, int]]:
    """Yield the runs that are worth a hole. Of other data, only a few bytes are looked at."""
    stop = 0
    for probe in range(-offset % _BLOCK, len(piece), _SHORTEST_HOLE):
        if probe >= stop and piece.startswith(_ZEROS, probe):
            start = stop = probe
            while start and _ZEROS.startswith(piece[max(start - _BLOCK, 0) : start]):
                start = max(start - _BLOCK, 0)
            while stop < len(piece) and _ZEROS.startswith(piece[stop : stop + _BLOCK]):
                stop = min(stop + _BLOCK, len(piece))
            if stop - start >= _SHORTEST_HOLE:
                yield start, stop


def _takes_holes(fd: int) -> bool:
    """Any FUSE mount may be a tape, unless it is of a disk, which makes it ``fuseblk``."""
    kind = _file_system(os.fstat(fd).st_dev).partition(".")[0]
    return sys.platform == "linux" and kind not in ("fuse", "ltfs")


def write_new_file(path: str, pieces: Iterable[bytes]) -> None:
    """Create a file, durably. If that fails, nothing is left of it."""
    with open(path, "xb") as file:
        try:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        except BaseException:
            os.unlink(path)
            raise
    sync_folder(os.path.dirname(os.path.abspath(path)))


def replace_file(path: str, data: bytes) -> None:
    """Write a small file durably, so that a reader finds all of the old one or all of the new."""
    temporary = f"{path}.{os.urandom(4).hex()}.part"
    try:
        make_folders(os.path.dirname(path))
        write_new_file(temporary, [data])
        os.replace(temporary, path)
        sync_folder(os.path.dirname(path))
    except OSError as error:
        with suppress(OSError):
            os.unlink(temporary)
        raise from_os_error(error, path) from error
