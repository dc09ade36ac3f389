"""Adds to a volume. Nothing that is written counts until ``commit`` returns."""

from __future__ import annotations

import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from operator import attrgetter
from tempfile import SpooledTemporaryFile

from msgspec import structs

from sirf_core.errors import Damaged, Full, Refused, Unreachable, from_os_error
from sirf_core.units import format_size
from sirf_ltfs.format import cartridge, locks, text
from sirf_ltfs.format.appender import Appender
from sirf_ltfs.format.directory import DirectoryTape
from sirf_ltfs.format.index import Extent, Folder, Head, Location, Node
from sirf_ltfs.format.index_writer import Tree
from sirf_ltfs.format.label import CREATOR
from sirf_ltfs.format.room import ENTRY_SIZE, Room
from sirf_ltfs.format.survey import INTERRUPTED, SPARE
from sirf_ltfs.format.tape import os_errors
from sirf_ltfs.format.volume import Volume


class Writer:
    """The caller holds ``locks.writing``, and opened ``volume`` at its newest generation.

    It changes the tree in ``volume.index`` itself, and sets ``changed`` when it has.
    """

    def __init__(self, volume: Volume) -> None:
        assert isinstance(volume.tape, DirectoryTape)
        self.volume, self.index, self._tape = volume, volume.index, volume.tape
        self._label, survey = volume.label, volume.survey
        self.changed = False
        self.comment = ""
        self.room = Room(volume)
        self._used = self.room.used
        self._generation = survey.highest_generation
        self._failed = False
        self._allowance = 0
        self._sharing = False
        self._streaming: Node | None = None
        self._written: set[Node] = set()

        data, index = survey.last.get(self._label.data), survey.last.get(self._label.index)
        self._previous = data.head.location if data else None
        with os_errors(volume.path):
            self._data, self._front = (
                Appender(self._tape, survey.numbers[letter], self._label.block_size)
                for letter in (self._label.data, self._label.index)
            )
        # The index partition's last index is overwritten only if nothing follows it.
        ends_it = index and index.blocks.stop + 1 == self._front.end
        self._overwrite = index.blocks.start - 1 if index and ends_it else self._front.end
        self._start = self._data.position

    def recover(self) -> None:
        """Make a volume consistent whose writer was interrupted. Its records stay on the tape."""
        findings = self.volume.survey.findings
        for finding in findings:
            if finding.code not in (INTERRUPTED, SPARE, "pointer"):
                raise Damaged(
                    f"{self.volume.path}: {finding}; run sirf tape check --repair before writing"
                )
        if findings:
            self.mend()
            self.commit()

    def mend(self) -> range:
        """Prepare a damaged or interrupted volume for an index. Return the records taken in."""
        survey, label = self.volume.survey, self._label
        # New records must not take the place of lost ones that the index still names.
        reach = dict.fromkeys(survey.numbers, 0)
        for _, node in self.index.root.walk():
            for extent in node.extents:
                stop = extent.blocks(label.block_size).stop
                if stop < 1 << 40:
                    reach[extent.partition] = max(reach.get(extent.partition, 0), stop)
        with os_errors(self.volume.path):
            if reach[label.index] > self._overwrite:
                self._overwrite = max(reach[label.index], self._front.end)
            self._front.mend(keep=False, at_least=reach[label.index])
            kept = self._data.mend(keep=True, at_least=reach[label.data])
            self._start = self._data.position
            self._used[label.data] += sum(
                self._tape.size(survey.numbers[label.data], block) for block in kept
            )
            if not kept and survey.after_last(label.data) > self._data.end:
                self._data.mark()
        self.changed = True
        return kept

    def mark_write_error(self) -> None:
        """Leave in the cartridge's memory what a drive does after a permanent write error."""
        with os_errors(self.volume.path):
            self._tape.set_attributes(cartridge.write_error())

    def new_file(self) -> Node:
        self.room.index_size += ENTRY_SIZE
        return Node.new(self.index.next_uid(), time.time_ns())

    def new_folder(self) -> Folder:
        self.room.index_size += ENTRY_SIZE
        return Folder.new(self.index.next_uid(), time.time_ns())

    def link(self, folder: Folder, name: str, node: Node) -> None:
        """Enter a file that ``fill`` has finished, or a folder, in place of any other."""
        if self.index.rules and self.index.rules.match(name, node.length):
            self._written.add(node)
            folder.children[name] = node
        else:
            folder.put(name, node)
        folder.modified = folder.changed = node.changed
        self.changed = True

    def fill(self, node: Node, pieces: Iterable[bytes], size: int | None, *, last: bool) -> None:
        """Write all of a new file. If that fails, the room that it took is given back.

        Small files share a record. The ``last`` files of a commit have records of their own, and
        may use the margin that others must leave.
        """
        if size is not None and (last or size > self._allowance):
            self._measure(size, last)
        small = not last and size is not None and size <= self._label.block_size // 8
        fits = self._data.position[1] + (size or 0) <= self._label.block_size
        if not (small and self._sharing and fits):
            self._end_record()
        self._sharing, self._streaming = small, None
        start, length = self._data.position, 0
        try:
            for piece in pieces:
                self._append(piece, last)
                length += len(piece)
        except BaseException:
            self._used[self._label.data] -= length
            self._rewind(start)
            raise
        node.length = length
        node.extents = [Extent(0, self._label.data, *start, length)] if length else []

    def write(self, node: Node, offset: int, piece: bytes) -> None:
        """Write into a file that is pinned in the tree."""
        if not piece:
            return
        if self._streaming is not node:
            self._end_record()
        self._sharing, self._streaming = False, node
        start = self._data.position
        try:
            self._append(piece, last=False)
        except BaseException:
            self._rewind(start)
            raise
        new = Extent(offset, self._label.data, *start, len(piece))
        at = self._punch(node, offset, new.stop)
        before = node.extents[at - 1] if at else None
        if before and before.cut(before.stop, new.stop, self._label.block_size) == new:
            node.extents[at - 1] = structs.replace(before, size=before.size + new.size)
        else:
            node.extents.insert(at, new)
            self.room.index_size += 200
        node.length = max(node.length, new.stop)
        self._touch(node)

    def truncate(self, node: Node, length: int) -> None:
        self._punch(node, length, 1 << 64)
        node.length = length
        self._touch(node)

    def _touch(self, node: Node) -> None:
        node.modified = node.changed = time.time_ns()
        self._written.add(node)
        self.changed = True

    def _punch(self, node: Node, start: int, stop: int) -> int:
        """Take a range out of a file's extents, and return where one for it would go."""
        extents, size = node.extents, self._label.block_size
        first = bisect_right(extents, start, key=attrgetter("stop"))
        end = bisect_left(extents, stop, key=attrgetter("offset"))
        if first >= end:
            return first
        low, high = extents[first], extents[end - 1]
        before = [low.cut(low.offset, start, size)] if low.offset < start else []
        after = [high.cut(stop, high.stop, size)] if high.stop > stop else []
        extents[first:end] = before + after
        return first + len(before)

    def _end_record(self) -> None:
        self._allowance -= self._label.block_size
        with os_errors(self.volume.path):
            self._data.end_record()

    def _rewind(self, position: tuple[int, int]) -> None:
        with os_errors(self.volume.path):
            self._data.rewind(position)

    def _append(self, piece: bytes, last: bool) -> None:
        if last or len(piece) > self._allowance:
            self._measure(len(piece), last)
        try:
            self._data.write(piece)
        except OSError as error:
            raise from_os_error(error, self.volume.path) from error
        self._used[self._label.data] += len(piece)
        self._allowance -= len(piece) + 6 * ENTRY_SIZE

    def _measure(self, size: int, last: bool) -> None:
        """Refuse ``size`` bytes that do not fit, and note how many may follow unmeasured."""
        self._check_usable()
        free = self.room.measure(last=last).free
        self._allowance = 0 if last else min(free, 64 << 20)
        if size > free:
            raise Full(
                f"{self.volume.path} is full: {format_size(size)} must be written and "
                f"{format_size(free)} is left; go on with another tape"
            )

    def _check_usable(self) -> None:
        if self._failed:
            raise Unreachable(f"an index could not be written to {self.volume.path}; start again")

    def commit(self) -> None:
        """Write the next generation to the data partition, then to the index partition.

        From the first step on, a crash leaves this generation. With no change, nothing is done.
        """
        self._check_usable()
        if not self.changed:
            return
        rules, label = self.index.rules, self._label

        def movable(name: str, node: Node) -> bool:
            if node not in self._written or rules is None or not rules.match(name, node.length):
                return False
            return any(extent.partition == label.data for extent in node.extents)

        with ExitStack() as stack:
            stack.enter_context(os_errors(self.volume.path))
            spool = stack.enter_context(SpooledTemporaryFile(32 << 20, dir=self.volume.path))
            tree = Tree(self.index, spool, movable)
            self.room.index_size = tree.size + ENTRY_SIZE
            self._data.end_record()
            start = self._data.position
            try:
                data = self._write_index(self._data, label.data, tree, time.time_ns())
            except BaseException:
                self._data.rewind(start)
                raise
            # A sync that failed cannot be tried again: the system may have dropped the data.
            self._failed, self._allowance = True, 0
            for number in (0, 1):
                self._tape.drop_attribute(number, cartridge.COHERENCY)
            self._data.flush()
            stack.enter_context(locks.layout(self.volume.path, exclusive=True))
            self._data.publish()
            self._start, self._previous = self._data.position, data.location

            self._front.truncate(self._overwrite)
            for node in tree.movable:
                self._place(node)
            self._overwrite = self._front.end
            head = self._write_index(self._front, label.index, tree, data.updated)
            if (capacity := self.room.for_reference()) != self.room.capacity:
                self._tape.set_capacity(label.uuid, capacity)
                self.room.capacity = capacity
            self._front.flush()
            self._front.publish()
            numbers = self.volume.survey.numbers
            heads = {numbers[label.index]: head, numbers[label.data]: data}
            self._tape.set_attributes(cartridge.state(self._tape, heads, self.index.lock))
        self.index.head, self._generation = head, head.generation
        self._written.clear()
        self._failed = self.changed = False

    def _write_index(self, to: Appender, letter: str, tree: Tree, now: int) -> Head:
        to.mark()
        head = Head(
            uuid=self._label.uuid,
            generation=self._generation + 1,
            location=Location(letter, to.end),
            previous=self._previous,
            updated=now,
            creator=CREATOR,
            comment=self.comment,
            version=text.VERSION,
        )
        for piece in tree.index_xml(head):
            to.write(piece)
        to.mark()
        return head

    def _place(self, node: Node) -> None:
        """Copy a file to the index partition if it can be done. Its first copy stays too."""
        if not self.room.fits_index_partition(node.length):
            return
        start = self._front.position
        try:
            for piece in self.volume.stream(node):
                self._front.write(piece)
        except Damaged:
            self._front.rewind(start)
            return
        self._front.end_record()
        self._used[self._label.index] += node.length
        node.extents = [Extent(0, self._label.index, *start, node.length)]

    def close(self) -> None:
        """Take back what was not committed."""
        with closing(self._data), closing(self._front), suppress(OSError):
            self._data.rewind(self._start)


@contextmanager
def open_writer(volume: Volume) -> Iterator[Writer]:
    """Start writing to a volume, first making it consistent if a writer was interrupted."""
    if reason := volume.read_only():
        raise Refused(f"{volume.path} cannot be written: {reason}")
    with closing(Writer(volume)) as writer:
        writer.recover()
        yield writer
