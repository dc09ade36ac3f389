"""The directory form of an image: one file for each record, filemark and end of data."""

from __future__ import annotations

import errno
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sirf_core import durability
from sirf_core.errors import Damaged, NotFound, Refused, from_os_error
from sirf_ltfs.format import locks, text
from sirf_ltfs.format.cartridge import Items
from sirf_ltfs.format.tape import Capacity, Partition, Tape, os_errors
from sirf_ltfs.recognise import UNFINISHED

POSITION = re.compile(r"([01])_(0|[1-9][0-9]{0,17})_([RFE])")
CONFIGURATION = "filedebug_tc_conf.xml"
DATA_CAPACITY = "data_capacity"
SCRATCH = ".new"

_MEGABYTES = re.compile(rb"(?<=<capacity_mb>)\s*(\d{1,15})\s*(?=</capacity_mb>)")
# O_NONBLOCK keeps a FIFO that was planted in the image from hanging the reader.
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_LOST = (errno.ENOENT, errno.ELOOP, errno.EISDIR, errno.ESPIPE, errno.EIO, errno.ENXIO)


class DirectoryTape(Tape):
    def __init__(self, path: str) -> None:
        self.path = path
        self.partitions = Partition(), Partition()
        self._open: tuple[int, int, int] | None = None
        self._stamps: dict[str, tuple[int, int] | None] = {}

    def name(self, partition: int, block: int, kind: str) -> str:
        return f"{self.path}/{partition}_{block}_{kind}"

    @contextmanager
    def steady(self) -> Iterator[None]:
        locks.await_unmount(self.path)
        with locks.layout(self.path, exclusive=False):
            if os.path.lexists(f"{self.path}/{UNFINISHED}"):
                raise NotFound(f"{self.path} was never completely formatted; format it again")
            self._scan()
            yield

    def _list(self) -> tuple[Partition, Partition]:
        found: list[dict[str, list[int]]] = [{kind: [] for kind in "RFE"} for _ in "01"]
        with os_errors(self.path), os.scandir(self.path) as entries:
            for entry in entries:
                if match := POSITION.fullmatch(entry.name):
                    found[int(match[1])][match[3]].append(int(match[2]))
        return _partition(found[0]), _partition(found[1])

    def _scan(self) -> None:
        self.close()
        self.partitions = self._list()
        ends = (self.name(number, part.end, "E") for number, part in enumerate(self.partitions))
        self._stamps = {name: _stamp(name) for name in ends}

    def changed(self, *, thorough: bool = False) -> bool:
        if thorough and self._list() != self.partitions:
            return True
        return any(_stamp(name) != stamp for name, stamp in self._stamps.items())

    def read(self, partition: int, block: int, start: int, size: int) -> bytes:
        try:
            if self._open is None or self._open[:2] != (partition, block):
                self.close()
                self._open = partition, block, os.open(self._record(partition, block), _READ)
            return os.pread(self._open[2], size, start)
        except OSError as error:
            raise self._fault(error, partition, block) from error

    def size(self, partition: int, block: int) -> int:
        try:
            found = os.lstat(self._record(partition, block))
        except OSError as error:
            raise self._fault(error, partition, block) from error
        if not stat.S_ISREG(found.st_mode):
            raise Damaged(f"record {partition}_{block}_R is not a plain file")
        return found.st_size

    def forget(self, partition: int, block: int) -> None:
        if self._open is None or self._open[:2] != (partition, block):
            self.read(partition, block, 0, 0)
            assert self._open
            durability.drop_cache(self._open[2])

    def _record(self, partition: int, block: int) -> str:
        if block >= self.partitions[partition].end:
            raise Damaged(f"record {partition}_{block}_R lies past the end of data")
        return self.name(partition, block, "R")

    def _fault(self, error: OSError, partition: int, block: int) -> Exception:
        if error.errno == errno.EACCES:
            # Some releases of the reference implementation make records that nobody may read.
            return Refused(f"the records of {self.path} may not be read; try chmod -R u+r on it")
        if error.errno not in _LOST:
            return from_os_error(error, self.name(partition, block, "R"))
        why = "is missing" if error.errno == errno.ENOENT else f"is unreadable: {error.strerror}"
        return Damaged(f"record {partition}_{block}_R {why}")

    def attribute(self, partition: int, number: int) -> bytes | None:
        return self._small(f"attr_{partition}_{number:x}") or None

    def set_attributes(self, items: Items) -> None:
        for (partition, number), item in items.items():
            self.replace(f"attr_{partition}_{number:x}", item, durable=False)

    def drop_attribute(self, partition: int, number: int) -> None:
        with suppress(FileNotFoundError):
            os.unlink(f"{self.path}/attr_{partition}_{number:x}")

    def capacity(self, uuid: str) -> Capacity:
        stated = _MEGABYTES.search(self._small(CONFIGURATION))
        # The UUID keeps this file from outliving a reformatting by another program.
        ours = re.fullmatch(rb"(\d{1,19}) %b\n?" % uuid.encode(), self._small(DATA_CAPACITY))
        return Capacity(
            megabytes=(stated and int(stated[1])) or Capacity().megabytes,
            data_bytes=int(ours[1]) if ours else None,
        )

    def set_capacity(self, uuid: str, capacity: Capacity) -> None:
        number = b"%d" % capacity.megabytes
        configuration, found = _MEGABYTES.subn(number, self._small(CONFIGURATION))
        if not found:
            configuration = text.DECLARATION.encode() + (
                b"<filedebug_cartridge_config>\n    <capacity_mb>%b</capacity_mb>\n"
                b"</filedebug_cartridge_config>\n" % number
            )
        self.replace(CONFIGURATION, configuration)
        if capacity.data_bytes != self.capacity(uuid).data_bytes:
            self.replace(DATA_CAPACITY, f"{capacity.data_bytes} {uuid}\n".encode())

    def read_only(self) -> str | None:
        if re.search(rb"<emulate_readonly>\s*(true|1)\s*<", self._small(CONFIGURATION)):
            return f"the image is write-protected by emulate_readonly in {CONFIGURATION}"
        return None if os.access(self.path, os.W_OK) else "the image's folder is not writable"

    def replace(self, name: str, content: bytes, *, durable: bool = True) -> None:
        scratch = f"{self.path}/{SCRATCH}"
        with suppress(FileNotFoundError):
            os.unlink(scratch)
        with open(scratch, "xb") as file:
            file.write(content)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        os.replace(scratch, f"{self.path}/{name}")

    def _small(self, name: str) -> bytes:
        with suppress(OSError):
            fd = os.open(f"{self.path}/{name}", _READ)
            try:
                return os.read(fd, 1 << 16)
            finally:
                os.close(fd)
        return b""

    def close(self) -> None:
        opened, self._open = self._open, None
        if opened:
            os.close(opened[2])


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        found = os.lstat(path)
    except OSError:
        return None
    return found.st_ino, found.st_ctime_ns


def _partition(found: dict[str, list[int]]) -> Partition:
    marks = set(found["F"])
    filled = marks.union(found["R"])
    ends = sorted(found["E"])
    # An end that shares its position is either ours, waiting for a commit, or stale: it was left
    # by copying a newer image over an older one, and then a later end exists.
    alone = [end for end in ends if end not in filled]
    end = alone[0] if alone else ends[-1] if ends else max(filled, default=-1) + 1
    partition = Partition(end=end, ended=len(ends) == 1)
    for block in sorted(filled):
        if block >= end:
            partition.beyond.append(block)
        elif block in marks:
            partition.marks.append(block)
        else:
            partition.extend(range(block, block + 1))
    return partition
