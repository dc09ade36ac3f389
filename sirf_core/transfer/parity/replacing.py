"""Putting a rebuilt object in the place of the damaged one, byte for byte as it was stored.

What is left of the damaged object may be all that parity has to work with, so at no moment may a
crash leave less than that.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial

from sirf_core import digests
from sirf_core.container import erasure
from sirf_core.container.objects import Fetcher, check, matching
from sirf_core.container.parity.groups import spare_key
from sirf_core.container.parity.reach import what_is_left
from sirf_core.container.rereading import Rereader
from sirf_core.errors import Damaged, Refused
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import Store
from sirf_core.store.retry import retry
from sirf_core.streams import PieceReader
from sirf_core.transfer.parity.rebuilding import Rebuilt


class Replacer:
    """Trouble with one object is a ``Problem``."""

    def __init__(self, store: Store, barrier: Callable[[], None]) -> None:
        self._store, self._barrier = store, barrier

    def replace(self, rebuilt: Rebuilt, metadata: Mapping[str, str] | None) -> Rebuilt:
        """If what is returned ``is_in_spare``, the caller has that spare to erase."""
        if not self._store.capabilities.locks:  # some servers overwrite an object in place
            rebuilt = self.set_aside(rebuilt)
        self._put(rebuilt.key, rebuilt, metadata)
        return rebuilt

    def set_aside(self, rebuilt: Rebuilt) -> Rebuilt:
        """Store the bytes under the object's spare key, and return them as they lie there."""
        key = spare_key(rebuilt.key)
        if not rebuilt.is_in_spare:
            self._put(key, rebuilt, None)
        pieces = partial(what_is_left, self._store, key, 0, rebuilt.size)
        return rebuilt._replace(pieces=pieces, is_in_spare=True)

    def _put(self, key: str, rebuilt: Rebuilt, metadata: Mapping[str, str] | None) -> None:
        store, size = self._store, rebuilt.size
        entry = Entry(key, key, key, size=size, digests={"sha256": rebuilt.sha256})

        def send() -> None:
            source = digests.HashingReader(
                PieceReader(rebuilt.pieces()), ["sha256"], matching(entry)
            )
            store.put(key, source, size=size, metadata=metadata, atomic=store.capabilities.locks)

        def read_back(again: bool) -> None:
            check(fetcher.open(entry, again), size, ["sha256"], matching(entry), lambda _: None)

        try:
            retry(send)
        except (Damaged, Refused) as error:
            raise Problem("failed", str(error)) from error
        self._barrier()
        with closing(Fetcher(store, fresh=True)) as fetcher:
            try:
                retry(lambda: Rereader(store).insist(entry, read_back))
            except Problem as problem:
                detail = f"the mended object failed its read-back: {problem}"
                raise Problem(problem.status, detail) from problem


def put_back(store: Store, rebuilt: Rebuilt, metadata: Mapping[str, str] | None) -> None:
    """Replace an object and erase its spare, where there is no writer and no catalog to ask."""
    replacer = Replacer(store, (lambda: None) if store.capabilities.ordered else store.sync)
    if replacer.replace(rebuilt, metadata).is_in_spare:
        erasure.drop_spare(store, rebuilt.key)
