"""Finds a volume's labels and indexes, and decides which index is the current one."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest

from msgspec import Struct, structs

from sirf_core.errors import Damaged
from sirf_core.units import count
from sirf_ltfs.format import cartridge
from sirf_ltfs.format.index import Finding, Head, Index, Location, Node
from sirf_ltfs.format.index_reader import read_head, read_index
from sirf_ltfs.format.label import FIRST_BLOCK, MAX_LABEL, Label, read_label, read_vol1
from sirf_ltfs.format.tape import Partition, Tape

INTERRUPTED = "interrupted"
"""The code of findings that any crash may leave, and that mean no loss."""
SPARE = "index-copy"
"""The code for an index that cannot be read, where another is at least as new."""
LOST = "newest-index"
"""The code for a newest index that cannot be read."""


class Found(Struct, frozen=True):
    head: Head
    blocks: range


class Survey:
    """The labels are read at once, the indexes on request. What is amiss goes in ``findings``."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.findings: list[Finding] = []
        self.bad_label: int | None = None
        self.serial, self.label, self.numbers = self._labels()
        self.last: dict[str, Found] = {}
        """Each partition's last index that is not known to be unreadable."""
        self.highest_generation = 0
        self._unreadable: dict[Location, str] = {}

    def partition(self, letter: str) -> Partition:
        return self.tape.partitions[self.numbers[letter]]

    def _labels(self) -> tuple[str, Label, dict[str, int]]:
        good, faults = {}, []
        for number in (0, 1):
            try:
                serial = read_vol1(self.tape.read(number, 0, 0, 81))
                good[number] = serial, read_label(self.tape.read(number, 2, 0, MAX_LABEL + 1))
            except (ValueError, Damaged) as error:
                self.bad_label = number
                faults.append(f"the label of partition {number} is damaged: {error}")
        if not good:
            raise Damaged(f"{self.tape.path}: {'; '.join(faults)}; use another copy of the volume")
        self.findings += [Finding("label", fault) for fault in faults]
        number, (serial, label) = next(iter(good.items()))
        other = label.data if label.partition == label.index else label.index
        if not faults:
            ours = {"serial": serial, **structs.asdict(label), "partition": other}
            theirs = {"serial": good[1][0], **structs.asdict(good[1][1])}
            if differ := [name for name in ours if ours[name] != theirs[name]]:
                raise Damaged(
                    f"{self.tape.path}: the two labels disagree ({', '.join(differ)}); move the "
                    "altered one's record out of the image and run sirf tape check --repair"
                )
        return serial, label, {label.partition: number, other: 1 - number}

    def indexes(self, letter: str) -> Iterator[Found]:
        """Yield the indexes of a partition whose heads can be read, last first."""
        for run in reversed(self.partition(letter).runs):
            if run.start > FIRST_BLOCK:
                try:
                    head = read_head(self.tape.stream(self.numbers[letter], run, 4096))
                except (ValueError, Damaged):
                    continue
                # A file that was archived may itself be an index, but not of this very place.
                if (head.uuid, head.location) == (self.label.uuid, Location(letter, run.start)):
                    yield Found(head, run)

    def read(self, found: Found) -> Index:
        """Raises ``ValueError`` with the reason if the index cannot be read."""
        try:
            number = self.numbers[found.head.location.partition]
            return read_index(self.tape.stream(number, found.blocks))
        except Damaged as error:
            raise ValueError(str(error)) from error

    def generation(self, wanted: int) -> Index:
        fault = None
        for letter in (self.label.index, self.label.data):
            for found in self.indexes(letter):
                if found.head.generation == wanted:
                    try:
                        return self.read(found)
                    except ValueError as error:
                        fault = f"the index at {found.head.location} is damaged: {error}"
        if fault:
            raise Damaged(f"{self.tape.path}: {fault}")
        raise LookupError(wanted)

    def newest(self, *, thorough: bool = False) -> Index:
        """Return the newest index that can be read. A ``LOST`` finding says if one is newer."""
        while True:
            self.last = {
                letter: found for letter in self.numbers if (found := self._last_full(letter))
            }
            if not self.last:
                faults = [f"{at}: {why}" for at, why in self._unreadable.items()]
                raise Damaged(
                    f"{self.tape.path} has no index that can be read"
                    + (f" ({faults[0]})" if faults else "")
                    + "; use another copy of the volume"
                )
            ranked = sorted(self.last.values(), key=self._rank, reverse=True)
            read = []
            try:
                for best in ranked[: 1 + thorough]:
                    read.append(self.read(best))
            except ValueError as error:
                self._unreadable[best.head.location] = str(error)
            else:
                self._judge(read[0].head)
                self.findings += _differences(*read)
                return read[0]

    def _last_full(self, letter: str) -> Found | None:
        for found in self.indexes(letter):
            if not found.head.incremental and found.head.location not in self._unreadable:
                return found
        return None

    def _rank(self, found: Found) -> tuple[int, int]:
        """Of two indexes of one generation, the later is the one that points to the other."""
        data = self.last.get(self.label.data)
        if found is data or data is None:
            return found.head.generation, 1
        return found.head.generation, 2 if found.head.previous == data.head.location else 0

    def after_last(self, letter: str) -> int:
        """Return the first position after a partition's last index and its filemark."""
        found = self.last.get(letter)
        return found.blocks.stop + 1 if found else FIRST_BLOCK

    def _judge(self, current: Head) -> None:
        self.highest_generation = current.generation
        for letter, number in self.numbers.items():
            known = cartridge.last_generation(self.tape, number, self.label.uuid)
            self.highest_generation = max(self.highest_generation, known or 0)
            for at, generation, why in self._broken(letter):
                self.highest_generation = max(self.highest_generation, generation or 0)
                code = self._gravity(current, at, generation, known)
                self.findings.append(Finding(code, f"the index at {at} is damaged: {why}"))
            self._judge_ending(letter)
        if self.highest_generation > current.generation and not self.lost:
            detail = f"the index of generation {self.highest_generation} is missing"
            self.findings.append(Finding(LOST, detail))
        index, data = self.last.get(self.label.index), self.last.get(self.label.data)
        if current.previous and current.previous.block >= self.partition(self.label.data).end:
            detail = f"the data partition is cut off before the index at {current.previous}"
            self.findings.append(Finding("cut-off", detail))
        elif not index or not data or index.head.generation < data.head.generation:
            if not self.findings:
                detail = "the two partitions do not end in the same index"
                self.findings.append(Finding(INTERRUPTED, detail))
        elif index.head.previous != data.head.location and not self.findings:
            detail = f"the index at {index.head.location} does not point to {data.head.location}"
            self.findings.append(Finding("pointer", detail))

    @property
    def lost(self) -> Finding | None:
        return next((finding for finding in self.findings if finding.code == LOST), None)

    def _gravity(self, current: Head, at: Location, stated: int | None, known: int | None) -> str:
        if stated is not None:
            return LOST if stated > current.generation else SPARE
        if at.partition == self.label.data:
            return SPARE if current.previous and current.previous >= at else LOST
        if known is None:
            return "unknown-generation"
        return LOST if known > current.generation else SPARE

    def _broken(self, letter: str) -> Iterator[tuple[Location, int | None, str]]:
        """Yield the indexes after the last good one that were written in full but are damaged."""
        partition, floor = self.partition(letter), self.after_last(letter)
        explained = set()
        for found in self.indexes(letter):
            at = found.head.location
            if at.block < floor:
                break
            explained.add(at.block)
            if found.head.incremental:
                detail = f"the changes in the incremental index at {at} are not shown"
                self.findings.append(Finding("incremental", detail))
            elif found.blocks.stop < partition.end:
                yield at, found.head.generation, self._unreadable[at]
                return
        # Filemarks come in pairs, around an index. One alone is where a writer stopped.
        marks = [mark for mark in partition.marks if mark >= floor]
        for first, second in reversed(list(zip(marks[::2], marks[1::2], strict=False))):
            if second > first + 1 and first + 1 not in explained:
                yield Location(letter, first + 1), None, self._why_not(letter, first + 1, second)
                return
        if gaps := [gap for gap in partition.gaps() if gap.start >= floor]:
            yield Location(letter, gaps[-1].start), None, "its records are missing"

    def _why_not(self, letter: str, start: int, stop: int) -> str:
        try:
            head = read_head(self.tape.stream(self.numbers[letter], range(start, stop), 4096))
        except (ValueError, Damaged) as error:
            return str(error)
        if head.uuid != self.label.uuid:
            return f"it belongs to another volume, {head.uuid}"
        return f"it gives its own place as {head.location}"

    def _judge_ending(self, letter: str) -> None:
        partition, floor = self.partition(letter), self.after_last(letter)
        trailing = len(partition.beyond)
        if not any(finding.code != INTERRUPTED for finding in self.findings):
            trailing += max(0, partition.end - floor)
        faults = []
        if trailing:
            faults.append(f"has {count(trailing, 'block')} after its last index")
        if letter in self.last and not partition.is_mark(floor - 1):
            faults.append("lacks the filemark after its last index")
        if not partition.ended:
            faults.append("has no single end-of-data mark")
        self.findings += [Finding(INTERRUPTED, f"partition {letter} {fault}") for fault in faults]


def _differences(one: Index, other: Index | None = None) -> Iterator[Finding]:
    """Compare two copies of one generation. A file may have a copy in each partition."""
    if other is None or one.head.generation != other.head.generation:
        return

    def essence(node: Node) -> tuple[object, ...]:
        times = node.created, node.changed, node.modified
        return node.kind, node.uid, node.length, node.readonly, node.target, node.xattrs, times

    def same(ours: Node, theirs: Node) -> bool:
        moved = ours.position[0] != theirs.position[0]
        return essence(ours) == essence(theirs) and (moved or ours.extents == theirs.extents)

    detail = f"the indexes at {one.head.location} and {other.head.location} disagree"
    if one.name != other.name or not same(one.root, other.root):
        yield Finding("index-mismatch", f"{detail} about the root folder")
    for ours, theirs in zip_longest(one.root.walk(), other.root.walk()):
        if not ours or not theirs or ours[0] != theirs[0] or not same(ours[1], theirs[1]):
            yield Finding("index-mismatch", f"{detail}, first about {(ours or theirs)[0]}")
            return
