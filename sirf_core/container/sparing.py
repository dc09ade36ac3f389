"""Reading so that a server does not judge an object.

Swift sets aside a replica that it finds bad while sending all of it. If all are bad the object is
then gone, with the good files in it, and with all that parity had to work with.
"""

from __future__ import annotations

from functools import partial

from sirf_core.container import layout
from sirf_core.model.entry import HISTORY, Entry
from sirf_core.store import Reader, Store

_SMALL = 64 << 10
"""Any parity makes up for the loss of so little, which is not worth a second request."""


def is_worth_sparing(store: Store, entry: Entry) -> bool:
    """Otherwise it is better that a bad replica goes, since the next read then finds a good one."""
    if store.capabilities.replicas == 1:
        return False
    if entry.key.startswith("pack-") or layout.is_parity(entry.key):
        return True
    raw = store.age_layer.raw if store.age_layer else store
    return raw.has_parity and entry.role not in HISTORY and (entry.size or 0) > _SMALL


def open_sparingly(
    store: Store, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
) -> Reader:
    """Like ``Store.open``."""
    if store.capabilities.replicas == 1 or offset or length in (0, 1):
        return store.open(key, offset=offset, length=length, fresh=fresh)
    return _InTwoRanges(store, key, length, fresh)


class _InTwoRanges:
    def __init__(self, store: Store, key: str, length: int | None, fresh: bool) -> None:
        self._reader = store.open(key, length=1, fresh=fresh)
        rest = None if length is None else length - 1
        self._rest = [partial(store.open, key, offset=1, length=rest, fresh=fresh)]

    def read(self, size: int, /) -> bytes:
        if not (data := self._reader.read(size)) and size and self._rest:
            self._reader.close()
            self._reader = self._rest.pop()()
            return self._reader.read(size)
        return data

    def close(self) -> None:
        self._reader.close()
