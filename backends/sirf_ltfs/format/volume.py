"""One generation of an LTFS volume, opened for reading. Nothing here writes to the image."""

from __future__ import annotations

import logging
import os
from bisect import bisect_right
from collections.abc import Iterator
from operator import attrgetter
from typing import Self

from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.store import MediaHealth
from sirf_ltfs import media_health
from sirf_ltfs.format import cartridge
from sirf_ltfs.format.directory import DirectoryTape
from sirf_ltfs.format.index import LOCKS, Finding, Index, Node
from sirf_ltfs.format.survey import INTERRUPTED, Survey
from sirf_ltfs.format.tape import Tape, os_errors
from sirf_ltfs.recognise import is_image

_log = logging.getLogger("sirf")
_PIECE = 1 << 20


def open_tape(path: str) -> Tape:
    with os_errors(path):
        os.stat(path)
        if os.path.isdir(path) and set(os.listdir(path)) <= {"lost+found"}:
            raise NotFound(f"{path} is an empty folder; sirf tape format makes it a tape image")
    if not is_image(path):
        raise Refused(f"{path} is not an LTFS tape image")
    if os.path.isdir(path):
        return DirectoryTape(path)
    from sirf_ltfs.format.single_file import SingleFileTape

    return SingleFileTape(path)


class Volume:
    """The newest generation of the image at ``path``, or an older one.

    If the newest index is damaged this raises ``Damaged``, unless ``salvage`` asks for the newest
    that can be read. Lesser damage to labels and indexes is logged, and listed in ``damage``.
    To find more of it, ``thorough`` reads the last index of both partitions and compares them.
    """

    index: Index

    def __init__(
        self,
        path: str | os.PathLike[str],
        generation: int | None = None,
        *,
        salvage: bool = False,
        thorough: bool = False,
    ) -> None:
        self.path = os.path.abspath(path)
        self.tape = open_tape(self.path)
        self._older = generation is not None
        try:
            with self.tape.steady():
                self.survey = Survey(self.tape)
                self.serial, self.label = self.survey.serial, self.survey.label
                if generation is None:
                    self.index = self.survey.newest(thorough=thorough)
                else:
                    self.index = self._old(generation)
            if not salvage:
                self._report()
        except BaseException:
            self.close()
            raise

    def _old(self, generation: int) -> Index:
        try:
            return self.survey.generation(generation)
        except LookupError:
            raise NotFound(
                f"{self.path} has no generation {generation}; sirf tape ls --generations lists them"
            ) from None

    def _report(self) -> None:
        shown = self.index.head.generation
        if lost := self.survey.lost:
            raise Damaged(
                f"{self.path}: {lost}; the newest generation that can be read is {shown}: see it "
                f"with sirf tape ls --generation {shown}, or run sirf tape check --repair"
            )
        for finding in self.damage:
            _log.warning(
                "%s: %s; generation %d is used; run sirf tape check", self.path, finding, shown
            )

    @property
    def damage(self) -> list[Finding]:
        found = [finding for finding in self.survey.findings if finding.code != INTERRUPTED]
        return found + self.index.mended

    @property
    def lock_state(self) -> str:
        """As ``ltfs.volumeLockState`` gives it."""
        return f"0x{LOCKS.index(self.index.lock) | cartridge.lock_state(self.tape):08x}"

    @property
    def health(self) -> MediaHealth:
        return media_health.of_lock_state(self.lock_state)

    @property
    def locked(self) -> bool:
        return bool(media_health.why_read_only(self.health))

    def read_only(self) -> str | None:
        """Say why nothing can be added to the volume, if that is so."""
        if self._older:
            return "an older generation cannot be changed"
        return self.tape.read_only() or media_health.why_read_only(self.health)

    def read(self, node: Node, offset: int, size: int, *, fresh: bool = False) -> bytes:
        """Return up to ``size`` of a file's bytes, and none only at its end.

        Raises ``Damaged`` if the records do not hold what the index says.
        """
        size = min(size, node.length - offset)
        if size <= 0:
            return b""
        extents = node.extents
        after = bisect_right(extents, offset, key=attrgetter("offset"))
        if after < len(extents):
            size = min(size, extents[after].offset - offset)
        if not after or offset >= (extent := extents[after - 1]).stop:
            return bytes(min(size, _PIECE))
        number = self.survey.numbers.get(extent.partition)
        if number is None:
            raise Damaged(f"the volume has no partition {extent.partition}")
        ahead, start = divmod(extent.skip + offset - extent.offset, self.label.block_size)
        size = min(size, extent.stop - offset, self.label.block_size - start)
        if fresh:
            self.tape.forget(number, extent.block + ahead)
        data = self.tape.read(number, extent.block + ahead, start, size)
        if len(data) < size:
            raise Damaged(f"record {number}_{extent.block + ahead}_R is too short")
        return data

    def stream(self, node: Node, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
        """Yield a file's bytes, or those of a range, in pieces."""
        stop = node.length if stop is None else stop
        while data := self.read(node, start, min(_PIECE, stop - start)):
            start += len(data)
            yield data

    def close(self) -> None:
        self.tape.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
