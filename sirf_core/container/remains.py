"""What can still be read of a damaged object."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing

from sirf_core.container.sparing import open_sparingly
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import CHUNK, Store
from sirf_core.streams import Gaps


def remains(store: Store, entry: Entry, gaps: Gaps, *, fresh: bool = False) -> Iterator[bytes]:
    """Yield an entry's stored bytes, with zeros for each block that cannot be read.

    Raises ``Problem`` at the end if none could.
    """
    cartridge = store.describe().cartridge
    block = cartridge.block_size if cartridge else 4096 if store.capabilities.local else CHUNK
    start, at = entry.offset or 0, 0
    careful_until = 0  # after an error it goes block by block for a while, to lose no good one

    def step() -> int:
        return block - (start + at) % block if at < careful_until else CHUNK

    while True:
        length = None if entry.offset is None else (entry.size or 0) - at
        try:
            reader = open_sparingly(store, entry.key, offset=start + at, length=length, fresh=fresh)
            with closing(reader):
                while piece := reader.read(step()):
                    at += len(piece)
                    yield piece
            break
        except Damaged as error:
            if at >= (entry.size or 0):
                break
            was_careful, careful_until = at < careful_until, at + CHUNK + block
            if not was_careful:
                continue
            end = min(at + block - (start + at) % block, entry.size or 0)
            gaps.add(at, end, str(error))
            yield bytes(end - at)
            at = end
        except (NotFound, Refused) as error:
            raise Problem("missing", str(error)) from error
    if gaps and gaps.size == at:
        raise Problem("damaged", gaps.cause)
