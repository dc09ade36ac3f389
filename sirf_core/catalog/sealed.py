"""The catalog as this product writes it: a head line, one entry a line, and a seal.

The seal is the SHA-256 of every line before the last. A catalog whose seal holds is read and
rewritten line by line, so neither takes more memory as the catalog grows.
"""

from __future__ import annotations

import hashlib
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from sirf_core.catalog import limits
from sirf_core.catalog.codec import head_line, read_catalog
from sirf_core.catalog.lines import LineCodec
from sirf_core.catalog.syntax import Syntax, syntax_of
from sirf_core.errors import CatalogError
from sirf_core.model import names, times
from sirf_core.model.entry import Entry
from sirf_core.model.sirf import Catalog
from sirf_core.store import CHUNK

_SEAL = "sha256:"
_PLAIN = re.compile(rb"[0-9A-Za-z./-]+").fullmatch
_IS_STAMP = re.compile(times.STAMP.encode()).fullmatch
FEW = 6
"""How many texts are still found faster by searching than by reading every entry."""


def read_head(line: bytes) -> Catalog:
    """Read the first line of a catalog on its own. Raises ``CatalogError``."""
    return read_catalog(line + syntax_of(line).last_line(None))


def write_sealed(syntax: Syntax, head: Catalog, blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield a catalog's bytes. Each block is whole lines, all ending in the separator."""
    seal = hashlib.sha256()
    held = head_line(syntax, head)
    if len(held) > limits.ITEM:
        raise limits.too_large()
    for block in filter(None, blocks):
        seal.update(held)
        yield held
        held = block
    held = held.removesuffix(b"\n").removesuffix(syntax.SEPARATOR) + b"\n"
    seal.update(held)
    yield held + syntax.last_line(_SEAL + seal.hexdigest())


class SealedCatalog:
    """An open snapshot of a catalog whose seal has been checked."""

    def __init__(self, file: IO[bytes], syntax: Syntax, end: int) -> None:
        self._file, self.syntax, self._end = file, syntax, end
        file.seek(0)
        line = file.readline(limits.ITEM + 1)
        self._start = len(line)
        self.head = read_head(line)
        self.codec = LineCodec(syntax)
        self.line_end = syntax.SEPARATOR + b"\n"

    @classmethod
    def of(cls, file: IO[bytes]) -> SealedCatalog | None:
        """Return None unless the file ends in a seal that holds."""
        file.seek(0)
        syntax = syntax_of(file.read(256))
        before, after = syntax.last_line(_SEAL + "0" * 64).split(b"0" * 64)
        end = file.seek(0, os.SEEK_END) - len(before) - 64 - len(after)
        if end <= 0:
            return None
        file.seek(end)
        last = file.read()
        if not last.startswith(before):
            return None
        file.seek(0)
        seal = hashlib.sha256()
        for at in range(0, end, CHUNK):
            seal.update(file.read(min(CHUNK, end - at)))
        if last != before + seal.hexdigest().encode() + after:
            return None
        return cls(file, syntax, end)

    def blocks(self) -> Iterator[bytes]:
        """Yield runs of whole lines, every line ending in the separator."""
        at = self._start
        while at < self._end:
            self._file.seek(at)
            block = self._file.read(min(CHUNK, self._end - at))
            if not block:
                raise CatalogError("it was cut short while it was being read")
            whole = block.rfind(b"\n") + 1
            if whole:
                block = block[:whole]
            else:
                block += self._file.readline(limits.ITEM - len(block))
                if not block.endswith(b"\n"):
                    raise limits.too_large()
            at += len(block)
            yield block if at < self._end else block[:-1] + self.line_end

    def lines(self, block: bytes) -> list[bytes]:
        end, ended = self.line_end, io.BytesIO(block).readlines()  # thrice as fast as split
        lines = [line[: -len(end)] for line in ended if line.endswith(end)]
        if len(lines) != len(ended):
            raise CatalogError("it does not hold one entry a line")
        return lines

    def needles(self, texts: Sequence[str]) -> list[bytes]:
        """Return bytes that the line of any entry with such a name or identifier holds."""
        return [self.syntax.VALUE_START + self.syntax.escape(names.readable(t)) for t in texts]

    def entries(self, starting: Sequence[str] | None = None) -> Iterator[Entry]:
        """Yield all entries, or at least those with a name or identifier that starts so."""
        needles = None if starting is None or len(starting) > FEW else self.needles(starting)
        for block in self.blocks():
            if needles is None:
                yield from map(self.codec.decode, self.lines(block))
            elif found := [needle for needle in needles if needle in block]:
                for line in self.lines(block):
                    if any(needle in line for needle in found):
                        yield self.codec.decode(line)

    def version_id(self, line: bytes) -> str:
        """Return a line's version identifier, without decoding the line where that is safe."""
        before, after = self.syntax.VERSION_ID
        value = line[line.rfind(before) + len(before) :].removesuffix(after)
        if _PLAIN(value):
            return value.decode()
        return self.codec.decode(line).version_id

    def checked_at(self, line: bytes, commit: int, time: str) -> bytes | None:
        """Return a line after a good check, or None if it must be decoded for that."""
        before, mark, after = line.partition(self.syntax.LAST_CHECK)
        opening, closing = self.syntax.CHECKED_IN
        head, _, tail = after.rpartition(closing)
        middle, _, number = head.rpartition(opening)
        if not (_IS_STAMP(middle[: len(time)]) and number.isdigit() and len(number) < 19):
            return None
        if b"condition" in middle or b"tombstone" in tail or int(number) >= commit:
            return None
        stamped = (time.encode(), middle[len(time) :], opening, b"%d" % commit, closing)
        return b"".join((before, mark, *stamped, tail))

    def close(self) -> None:
        self._file.close()
