"""Makes a damaged or crashed volume consistent by adding to it. No file data is overwritten."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, suppress

from msgspec import structs

from sirf_core import durability
from sirf_core.errors import Damaged, Refused
from sirf_core.units import count, format_size
from sirf_ltfs.format.directory import DirectoryTape
from sirf_ltfs.format.index import Extent, Folder, Location
from sirf_ltfs.format.label import write_label, write_vol1
from sirf_ltfs.format.survey import INTERRUPTED, LOST, SPARE
from sirf_ltfs.format.tape import os_errors
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.format.writer import Writer

LOST_AND_FOUND = "_ltfs_lostandfound"
REPAIRABLE = frozenset(
    {
        *(INTERRUPTED, SPARE, LOST, "unknown-generation", "index-mismatch", "incremental"),
        *("label", "pointer", "cut-off", "duplicate-name", "bad-name", "uid", "highest-uid"),
    }
)


def refuse_unwritable(volume: Volume) -> None:
    if reason := volume.read_only():
        raise Refused(f"{volume.path} cannot be repaired: {reason}")


def repair_volume(volume: Volume) -> list[str]:
    """Repair a volume whose writing lock is held, and return what was done."""
    refuse_unwritable(volume)
    with os_errors(volume.path):
        actions = [*_labels(volume)]
    actions += [f"kept this change: {finding}" for finding in volume.index.mended]
    actions += _uids(volume)
    orphans = [*_orphans(volume)]
    base = volume.index.head.generation
    with closing(Writer(volume)) as writer:
        orphans += [Location(volume.label.data, block) for block in writer.mend()]
        actions += _expose(writer, orphans)
        writer.comment = "Repaired"
        writer.commit()
    head = volume.index.head
    return [
        *actions,
        f"wrote generation {head.generation} at {head.previous} and {head.location}, "
        f"with the files of generation {base}",
    ]


def _labels(volume: Volume) -> Iterator[str]:
    tape = volume.tape
    assert isinstance(tape, DirectoryTape)
    for letter, number in volume.survey.numbers.items():
        if number == volume.survey.bad_label:
            label = write_label(structs.replace(volume.label, partition=letter))
            for block, record in ((0, write_vol1(volume.serial)), (2, label)):
                name = tape.name(number, block, "R")
                with suppress(Damaged):
                    if tape.read(number, block, 0, len(record) + 1) == record:
                        continue
                if os.path.lexists(name):
                    os.replace(name, f"{name}.damaged")
                    yield f"kept the damaged label record as {name}.damaged"
                tape.replace(os.path.basename(name), record)
            yield f"wrote the label of partition {letter} again, from the other one"
        for block in (1, 3):
            if not volume.survey.partition(letter).is_mark(block):
                tape.replace(os.path.basename(tape.name(number, block, "F")), b"")
                yield f"wrote the filemark at {letter}:{block} again"
    durability.sync_folder(tape.path)


def _uids(volume: Volume) -> Iterator[str]:
    index = volume.index
    if index.root.uid != 1:
        index.root.uid = 1
        yield "gave the root folder UID 1"
    seen = {0, 1}
    for path, node in index.root.walk():
        if node.uid in seen:
            node.uid = index.next_uid()
            above, _, name = path.rpartition("/")
            folder = index.root.find(above)
            assert isinstance(folder, Folder)
            folder.put(name, node)
            yield f"gave {path} the new UID {node.uid}"
        seen.add(node.uid)


def _orphans(volume: Volume) -> Iterator[Location]:
    """Yield the records that were written after the current index, and that no file uses."""
    survey, label, head = volume.survey, volume.label, volume.index.head
    later: dict[str, set[int]] = {}
    for letter in survey.numbers:
        partition = survey.partition(letter)
        runs = [run for run in partition.runs if run.start >= survey.after_last(letter)]
        if letter == label.index:
            runs = [run for run in runs if run.stop == partition.end]
        elif head.previous and head.location.partition == label.index:
            closing_mark = next((at for at in partition.marks if at > head.previous.block), None)
            runs = [run for run in runs if closing_mark and run.start > closing_mark]
        later[letter] = {block for run in runs for block in run}
    for _, node in volume.index.root.walk():
        for extent in node.extents:
            if blocks := later.get(extent.partition):
                used = extent.blocks(label.block_size)
                blocks.difference_update(range(used.start, min(used.stop, max(blocks) + 1)))
    for letter, blocks in later.items():
        yield from (Location(letter, block) for block in sorted(blocks))


def _expose(writer: Writer, orphans: list[Location]) -> Iterator[str]:
    """Show each record as a file, named as the reference implementation names it."""
    volume, root = writer.volume, writer.index.root
    sizes = {}
    for at in orphans:
        with suppress(Damaged):
            if size := volume.tape.size(volume.survey.numbers[at.partition], at.block):
                sizes[at] = min(size, volume.label.block_size)
    if not sizes:
        return
    name = LOST_AND_FOUND
    while not isinstance(folder := root.get(name), Folder | None):
        name += "_"
    if folder is None:
        folder = writer.new_folder()
        root.put(name, folder)
    for at, size in sizes.items():
        node = writer.new_file()
        node.readonly, node.length = True, size
        node.extents = [Extent(0, at.partition, at.block, 0, size)]
        number = volume.survey.numbers[at.partition]
        folder.put(f"partition{number}_block{at.block}_{size}bytes", node)
    amount = f"{count(len(sizes), 'record')} ({format_size(sum(sizes.values()))})"
    yield f"kept {amount} that no index named, as files in {name}/"
