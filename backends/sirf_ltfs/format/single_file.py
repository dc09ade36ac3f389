"""The single-file form of an image: all records, a table of their lengths, and a trailer."""

from __future__ import annotations

import os
import re
from bisect import bisect_right
from collections.abc import Iterator
from itertools import groupby

from sirf_core import durability
from sirf_core.errors import Damaged, from_read_error
from sirf_ltfs.format.cartridge import Items
from sirf_ltfs.format.tape import Capacity, Partition, Tape, os_errors

_TRAILER = 1024
_MARK, _END = 0, -1
_MAX_MARKS = 1 << 22
_LINE = re.compile(rb"(-1|\d{1,9}), *(-?\d{1,12})\s*")
_FIXED = {
    "version": 2,
    "partitionCount": 2,
    "densityCode": 88,
    "partitionUnitSize": 9,
    "partitionSize_0": 35,
    "partitionSize_1": 1400,
}


class SingleFileTape(Tape):
    def __init__(self, path: str) -> None:
        self._is_forgotten = False
        self.path = path
        self.partitions = Partition(), Partition()
        # For each partition, stretches of equal records: first block, count, length, file offset.
        self._table: tuple[list[tuple[int, int, int, int]], ...] = [], []
        with os_errors(path):
            self._file = open(path, "rb")  # noqa: SIM115
            try:
                self._load()
            except ValueError as error:
                self.close()
                raise Damaged(
                    f"{path} is not a whole single-file tape image: {error}; copy or pack it again"
                ) from error

    def _load(self) -> None:
        self._length = self._file.seek(0, os.SEEK_END)
        self._file.seek(max(0, self._length - _TRAILER))
        pairs = re.findall(rb"<(\w+)>\s*(\d{1,19}(?:,\d{1,9})?)\s*</\1>", self._file.read())
        self._tags = {tag.decode(): [*map(int, value.split(b","))] for tag, value in pairs}
        if "rllCount" not in self._tags or "byteCount" not in self._tags:
            raise ValueError("its trailer is missing")
        total = self._tags["byteCount"][0]
        self._file.seek(min(total, self._length))
        number = offset = 0
        for _ in range(self._tags["rllCount"][0]):
            line = _LINE.fullmatch(self._file.readline(64))
            if not line or number > 1:
                raise ValueError("its table of records is malformed")
            length, count, partition = int(line[1]), int(line[2]), self.partitions[number]
            if length == _END:
                number += 1
                continue
            if count < 1 or (length == _MARK and len(partition.marks) + count > _MAX_MARKS):
                raise ValueError("its table of records has an impossible count")
            blocks = range(partition.end, partition.end + count)
            if length == _MARK:
                partition.marks.extend(blocks)
            else:
                partition.extend(blocks)
                self._table[number].append((blocks.start, count, length, offset))
            partition.end = blocks.stop
            offset += length * count
        if offset != total or number != 2:
            raise ValueError("its table of records does not match its size")

    def _locate(self, partition: int, block: int) -> tuple[int, int]:
        table = self._table[partition]
        at = bisect_right(table, block, key=lambda stretch: stretch[0])
        if at:
            first, count, length, offset = table[at - 1]
            if block < first + count:
                return offset + (block - first) * length, length
        raise Damaged(f"record {partition}_{block}_R is not in the image")

    def read(self, partition: int, block: int, start: int, size: int) -> bytes:
        offset, length = self._locate(partition, block)
        try:
            return os.pread(self._file.fileno(), max(0, min(size, length - start)), offset + start)
        except OSError as error:
            raise from_read_error(error, f"record {partition}_{block}_R of {self.path}") from error

    def forget(self, partition: int, block: int) -> None:
        # The image never changes, so whatever is cached after this came from the disk just now.
        if not self._is_forgotten:
            durability.drop_cache(self._file.fileno())
            self._is_forgotten = True

    def size(self, partition: int, block: int) -> int:
        return self._locate(partition, block)[1]

    def attribute(self, partition: int, number: int) -> bytes | None:
        match self._tags.get(f"attr_{partition}_{number:x}"):
            case [offset, length] if offset < self._length:
                with os_errors(self.path):
                    return os.pread(self._file.fileno(), min(length, 1 << 16), offset)
        return None

    def capacity(self, uuid: str) -> Capacity:
        return Capacity(
            megabytes=self._tags.get("capacityMb", [Capacity().megabytes])[0],
            data_bytes=next(iter(self._tags.get("dataCapacity", [])), None),
        )

    def read_only(self) -> str:
        return "a single-file image cannot be changed; sirf tape unpack makes one that can"

    def changed(self, *, thorough: bool = False) -> bool:
        return False

    def close(self) -> None:
        self._file.close()


def single_file(tape: Tape, items: Items, capacity: Capacity) -> Iterator[bytes]:
    """Yield the bytes of a single-file image of ``tape``."""
    lines = []
    total = 0
    for number, partition in enumerate(tape.partitions):
        lengths = []
        for block in range(partition.end):
            before = total
            if not partition.is_mark(block):
                for piece in tape.stream(number, [block], 1 << 20):
                    total += len(piece)
                    yield piece
                if total == before:
                    raise Damaged(f"record {number}_{block}_R is empty")
            lengths.append(total - before)
        lines += [f"{length},{len(list(same))}\n" for length, same in groupby(lengths)]
        lines.append(f"{_END},1\n")
    table = "".join(lines).encode()
    yield table
    tags: dict[str, object] = {**_FIXED, "rllCount": len(lines), "byteCount": total}
    tags["capacityMb"] = capacity.megabytes
    if capacity.data_bytes is not None:
        tags["dataCapacity"] = capacity.data_bytes
    offset = total + len(table)
    for (number, attribute), item in items.items():
        tags[f"attr_{number}_{attribute:x}"] = f"{offset},{len(item)}"
        offset += len(item)
        yield item
    trailer = "".join(f"<{tag}>{value}</{tag}>\n" for tag, value in tags.items())
    yield trailer.rjust(_TRAILER).encode()
