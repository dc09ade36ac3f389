"""Checks a volume's structure and data, and repairs what can be repaired."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack

from msgspec import Struct

from sirf_core.errors import Damaged
from sirf_core.execution.progress import Meter, OnProgress
from sirf_ltfs.format import locks
from sirf_ltfs.format.digests import Digests
from sirf_ltfs.format.index import Finding, Folder, Node
from sirf_ltfs.format.repair import REPAIRABLE, refuse_unwritable, repair_volume
from sirf_ltfs.format.survey import INTERRUPTED, LOST
from sirf_ltfs.format.volume import Volume

UNFINISHED = "it was still being written when the index was made, so its end may be missing"


class CheckReport(Struct, kw_only=True):
    serial: str
    uuid: str
    generation: int
    files: int = 0
    hashed: int = 0
    """Files whose bytes were compared with a stored digest."""
    findings: list[Finding] = []
    """What is wrong now, and any loss that a repair had to accept."""
    repaired: list[Finding] = []
    actions: list[str] = []
    """What the repair did."""


def check_image(
    path: str | os.PathLike[str], *, repair: bool = False, progress: OnProgress | None = None
) -> CheckReport:
    """Read every label, index and file of an image. Only ``repair`` writes, and erases nothing."""
    repaired: list[Finding] = []
    actions: list[str] = []
    if repair:
        with ExitStack() as stack:
            with Volume(path, salvage=True) as volume:
                refuse_unwritable(volume)
            stack.enter_context(locks.writing(volume.path, wait=False))
            volume = stack.enter_context(Volume(path, salvage=True, thorough=True))
            repaired = [finding for finding in _structure(volume) if finding.code in REPAIRABLE]
            if repaired:
                actions = repair_volume(volume)
    with Volume(path, salvage=True, thorough=True) as volume:
        losses = [finding for finding in repaired if finding.code in (LOST, "incremental")]
        report = CheckReport(
            serial=volume.serial,
            uuid=volume.label.uuid,
            generation=volume.index.head.generation,
            findings=[*losses, *_structure(volume), *_history(volume)],
            repaired=[finding for finding in repaired if finding not in losses],
            actions=actions,
        )
        # Records past the last index are no fault while their writer is still at work.
        if report.findings and locks.is_being_written(volume.path):
            report.findings = [found for found in report.findings if found.code != INTERRUPTED]
            message = "%s is mounted or being written; only its last index is checked"
            logging.getLogger("sirf").warning(message, volume.path)
        _files(volume, report, progress)
    return report


def _structure(volume: Volume) -> Iterator[Finding]:
    yield from volume.survey.findings + volume.index.mended
    for letter in volume.survey.numbers:
        partition = volume.survey.partition(letter)
        if not (partition.is_mark(1) and partition.is_mark(3)):
            yield Finding("label", f"partition {letter} lacks a filemark beside its label")
        for gap in partition.gaps():
            which = f"blocks {gap.start} to {gap[-1]}" if len(gap) > 1 else f"block {gap.start}"
            yield Finding("missing-record", f"partition {letter} lacks {which}")
    if volume.index.root.uid != 1:
        yield Finding("uid", f"the root folder has UID {volume.index.root.uid}, not 1")
    seen = {0, 1}
    for path, node in volume.index.root.walk():
        if node.uid in seen:
            yield Finding("uid", f"its UID, {node.uid}, is not its own", path)
        seen.add(node.uid)


def _history(volume: Volume) -> Iterator[Finding]:
    """Follow the back pointers to the first generation, reading each index."""
    survey, head = volume.survey, volume.index.head
    indexes = {found.head.location: found for found in survey.indexes(volume.label.data)}
    last = survey.last.get(volume.label.data)
    if last:
        head = last.head
    while head.previous:
        found = indexes.get(head.previous)
        if (
            found is None
            or found.head.generation > head.generation
            or head.previous >= head.location
        ):
            detail = f"the index at {head.location} points back to {head.previous}"
            yield Finding("history", f"{detail}, where no earlier index can be read")
            return
        head = found.head
        try:
            survey.read(found)
        except ValueError as error:
            detail = f"the index of generation {head.generation}, at {head.location}, is damaged"
            yield Finding("history", f"{detail}: {error}")


def _files(volume: Volume, report: CheckReport, progress: OnProgress | None) -> None:
    root = volume.index.root
    files = (pair for pair in root.walk() if not isinstance(pair[1], Folder))
    order = sorted((node.position, path, node.length) for path, node in files)
    report.files = len(order)
    meter = Meter(progress, "checking", sum(length for *_, length in order), len(order))
    for _, path, _ in order:
        node = root.find(path)
        assert node is not None
        if found := _file(volume, node, report, meter):
            report.findings.append(Finding(*found, path))
        meter.advance(0, 1)


def _file(volume: Volume, node: Node, report: CheckReport, meter: Meter) -> tuple[str, str] | None:
    """Return the code and detail of what is wrong with a file."""
    if fault := extent_fault(volume, node):
        return "extent", fault
    digests = Digests(node)
    spans = [(0, node.length)] if digests else [(e.offset, e.stop) for e in node.extents]
    try:
        for start, stop in spans:
            for piece in volume.stream(node, start, stop):
                digests.update(piece)
                meter.advance(len(piece))
    except Damaged as error:
        return "data", str(error)
    report.hashed += bool(digests)
    if fault := digests.mismatch():
        return "digest", fault
    return ("unfinished", UNFINISHED) if node.unfinished and not digests else None


def extent_fault(volume: Volume, node: Node) -> str | None:
    """Say what is impossible about where a file claims to lie."""
    reached = 0
    for extent in node.extents:
        if node.target is not None:
            return "it is a link, but has extents"
        if extent.offset < reached:
            return "its extents overlap"
        if (reached := extent.stop) > node.length:
            return f"an extent passes its length of {node.length} bytes"
        if extent.partition not in volume.survey.numbers:
            return f"an extent is in partition {extent.partition}, which the volume does not have"
        blocks = extent.blocks(volume.label.block_size)
        if blocks.stop > volume.survey.partition(extent.partition).end:
            return f"the extent at {extent.partition}:{extent.block} passes the end of data"
    return None
