"""How much more an image can take.

An image formatted here has a capacity in bytes of file data; its indexes come on top. Any other
is measured as the reference implementation does it: each position costs half a megabyte, the
index partition has 5 % of the whole, and half as much again is held back for the last index.
Both are also limited by the disk that holds the image.
"""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cached_property

from msgspec import Struct, structs

from sirf_core.errors import Damaged
from sirf_ltfs.format.label import FIRST_BLOCK
from sirf_ltfs.format.tape import Capacity, os_errors
from sirf_ltfs.format.volume import Volume

DEFAULT_CAPACITY = 18 * 10**12
"""That of an LTO-9 cartridge."""
POSITION_COST = 512 << 10
ENTRY_SIZE = 1500
"""About what a file with a dozen attributes adds to an index."""


class Free(Struct, frozen=True):
    """Bytes left and bytes in all. A file takes whole ``block``s, and ``per_file`` bytes more."""

    free: int
    capacity: int
    block: int = 1
    per_file: int = 0


class Room:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._block = volume.label.block_size
        self.capacity = volume.tape.capacity(volume.label.uuid)
        self.index_size = volume.index.size
        """An estimate for the next index, which a writer keeps up."""

    @cached_property
    def used(self) -> dict[str, int]:
        """Bytes of file data in each partition, deleted files included. A writer keeps it up."""
        survey = self._volume.survey
        used = {}
        for letter, number in survey.numbers.items():
            indexes = {found.blocks for found in survey.indexes(letter)}
            used[letter] = 0
            for run in survey.partition(letter).runs:
                if run.start >= FIRST_BLOCK and run not in indexes:
                    for block in run:
                        with suppress(Damaged):
                            used[letter] += survey.tape.size(number, block)
        return used

    def measure(self, *, last: bool = False) -> Free:
        """Measure the room for files. A volume's ``last`` files, which describe it, get more."""
        volume, block = self._volume, self._block
        margin = 3 * self.index_size + (256 << 10)
        used = self.used[volume.label.data]
        if (limit := self.capacity.data_bytes) is not None:
            on_tape = Free(max(0, limit + (margin if last else 0) - used), limit)
        else:
            megabytes = self.capacity.megabytes
            positions = 2 * megabytes - 3 * (megabytes * 5 // 100) - (4 if last else 10)
            whole = positions * block - self.index_size - (0 if last else margin)
            left = whole - volume.survey.partition(volume.label.data).end * block
            on_tape = Free(max(0, left), max(0, whole - 7 * block), block, 4 * ENTRY_SIZE)
        with os_errors(volume.path):
            disk = os.statvfs(volume.path)
        # Each index is written to both partitions, and once more while it is being made.
        free = disk.f_bavail * disk.f_frsize - 3 * self.index_size - (64 << 10)
        free = max(0, free if last else free - margin)
        if not disk.f_blocks or on_tape.free <= free:
            return on_tape
        return Free(free, min(on_tape.capacity, free + used), 4096, 6 * ENTRY_SIZE)

    def fits_index_partition(self, size: int) -> bool:
        volume = self._volume
        with os_errors(volume.path):
            disk = os.statvfs(volume.path)
        if disk.f_blocks and disk.f_bavail * disk.f_frsize < size + 2 * self.index_size:
            return False
        if (limit := self.capacity.data_bytes) is not None:
            return self.used[volume.label.index] + size <= max(limit // 20, 4 << 20)
        end = volume.survey.partition(volume.label.index).end
        needed = (size + self.index_size) // self._block + 4
        return end + needed < self.capacity.megabytes * 5 // 100

    def for_reference(self) -> Capacity:
        """Return a capacity under which the reference sees about as much room as we do."""
        if self.capacity.data_bytes is None:
            return self.capacity
        survey, label = self._volume.survey, self._volume.label
        free = max(0, self.capacity.data_bytes - self.used[label.data])
        ends = survey.partition(label.index).end, survey.partition(label.data).end
        megabytes = max(self.capacity.megabytes, megabytes_for(free, *ends))
        return structs.replace(self.capacity, megabytes=megabytes)


def megabytes_for(free: int, index_end: int, data_end: int) -> int:
    """Return the reference's capacity that holds so many positions, and ``free`` bytes more."""
    for_data = (data_end // 2 + (free >> 20) + 8) * 1000 // 925
    # It writes nothing at all once the index partition is half full.
    return -(-max(for_data, 20 * (index_end + 6)) // 20) * 20
