"""Keeps a mounted tape from ever filling up, since after that it takes no catalog either."""

from __future__ import annotations

import os

from sirf_core.errors import Full
from sirf_core.store import Space
from sirf_core.units import format_size
from sirf_ltfs.format.room import ENTRY_SIZE, POSITION_COST
from sirf_ltfs.mounted_volume import MountedVolume

_DOCUMENT_ENTRY = 3500
"""About what one object adds to the documents that follow the objects of a commit."""


class Gauge:
    """Asks the drive for its free space only when a pessimistic count says that it may be low.

    A real drive charges by the byte, but an emulated one takes ``POSITION_COST`` for any record.
    Nothing tells them apart, so the reserve assumes the worse wherever space comes in blocks.
    """

    def __init__(self, volume: MountedVolume) -> None:
        self._volume, self._block = volume, volume.block
        self._is_in_library = not os.path.ismount(volume.path)
        self._counted: int | None = None
        self._allowance = 0

    def _figures(self) -> tuple[int, int, int, int]:
        """Return the free and whole space, its unit, and the number of files."""
        volume = self._volume
        if self._is_in_library:  # where statfs is of all the cartridges together
            free = volume.number("mediaDataPartitionAvailableSpace")
            whole = volume.number("mediaDataPartitionTotalCapacity")
            if free is not None and whole is not None:
                return free << 20, whole << 20, self._block, self._count()
        disk = os.fstatvfs(volume.root)
        unit, files = disk.f_frsize or self._block, (disk.f_files - disk.f_ffree) % (1 << 64)
        # HPE's LTFS gives the files in use where their limit belongs.
        is_credible = 0 < files < 1 << 31 and not self._is_in_library
        return (
            disk.f_bavail * unit,
            disk.f_blocks * unit,
            unit,
            files if is_credible else self._count(),
        )

    def _count(self) -> int:
        if self._counted is None:
            found = os.fwalk(dir_fd=self._volume.root)
            self._counted = sum(len(folders) + len(files) for _, folders, files, _ in found)
        return self._counted

    def measure(self, *, last: bool = False) -> Space:
        """Return the room for objects or, with ``last``, for the documents that follow them."""
        free, capacity, unit, files = self._figures()

        def reserve(files: int) -> int:
            size = files * (ENTRY_SIZE + (0 if last else _DOCUMENT_ENTRY))
            if unit < self._block:
                return size + (0 if last else 32 << 10)
            return (size // self._block + (6 if last else 16)) * max(unit, POSITION_COST)

        return Space(
            free=max(0, free - reserve(files)),
            capacity=max(0, capacity - reserve(0)),
            block=unit,
            per_object=ENTRY_SIZE + _DOCUMENT_ENTRY,
        )

    def admit(self, size: int, *, last: bool) -> None:
        """Refuse a file of known size before any of it is written."""
        if size > self._allowance:
            self._require(size, last)
        if self._counted is not None:
            self._counted += 1

    def record(self, size: int, fd: int, *, last: bool) -> None:
        """Account for the next record of an open file, or raise ``Full``."""
        # Each record may belong to a new file, and so add to the reserve as well.
        cost = 2 * max(self._block, POSITION_COST) * (1 + _DOCUMENT_ENTRY * 2 // self._block)
        if cost > self._allowance:
            # What LTFS still holds in memory is not in the drive's figure.
            os.fsync(fd)
            self._require(size, last)
        self._allowance -= cost

    def forget(self) -> None:
        self._allowance = 0

    def _require(self, size: int, last: bool) -> None:
        free = self.measure(last=last).free
        self._allowance = 0 if last else free
        if size > free:
            raise Full(
                f"the tape at {self._volume.path} is full: {format_size(size)} must be written and "
                f"{format_size(free)} is left; go on with another tape"
            )
