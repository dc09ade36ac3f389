"""The other copies of a container that the configuration and the finding aid know of."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

from msgspec import Struct

from sirf_core.aid.database import open_aid
from sirf_core.aid.labels import reach
from sirf_core.aid.rows import Copy, place_of
from sirf_core.config.reading import read_config
from sirf_core.container.container import Container, name_of
from sirf_core.errors import SirfError
from sirf_core.fixity.health import trouble_is_a_warning
from sirf_core.model import names
from sirf_core.model.states import State
from sirf_core.store import Store
from sirf_core.store.opening import open_named, open_store

_DISK, _SERVER, _TAPE = range(3)


class KnownCopy(Struct):
    effort: int
    open: Callable[[], Store]
    may_have: Collection[str]
    """Those of the wanted versions for which it is worth a try."""


def known_copies(container: Container, wanted: Collection[str]) -> list[KnownCopy]:
    """Return disks first, then servers, and tapes last. No server or drive is asked."""
    found: dict[object, KnownCopy] = {}
    with trouble_is_a_warning():
        found.update(_configured(container, wanted))
    for row, holds in _tracked(container, wanted):
        address, opener = _address(names.from_bytes(row.location)), partial(_open_tracked, row)
        if row.volume:  # a drive may have any tape, and the finding aid knows which is needed
            found.pop(address, None)
            found[row.place] = KnownCopy(_TAPE, opener, holds)
        else:
            found.setdefault(address, KnownCopy(_DISK if row.path else _SERVER, opener, wanted))
    return sorted(found.values(), key=lambda known: known.effort)


def _configured(container: Container, wanted: Collection[str]) -> dict[str, KnownCopy]:
    for collection in read_config().collections.values():
        members, own = {}, _address(container.name)
        for named in collection.locations:
            with suppress(SirfError), open_named(named) as store:
                effort = _DISK if store.local_path else _SERVER
                members[_address(name_of(store))] = KnownCopy(
                    _TAPE if store.capabilities.sequential else effort,
                    partial(open_named, named),
                    wanted,
                )
        if members.pop(own, None):
            return members
    return {}


def _tracked(container: Container, wanted: Collection[str]) -> list[tuple[Copy, set[str]]]:
    holdings: dict[int, set[str]] = {}
    with trouble_is_a_warning(), open_aid() as aid:
        for key in wanted:
            for copy_id in aid.good_holders(key):
                holdings.setdefault(copy_id, set()).add(key)
        related = aid.copies(collection_id=container.description.collection_id, volume="")
        return [
            (row, holdings.get(row.id, set()))
            for row in aid.copies(reformatted=0, plain=0)
            if row.place != place_of(container) and row.state != State.DESTROYED.name
            if row.id in holdings or row in related
        ]
    return []


def _open_tracked(row: Copy) -> Store:
    return open_store(reach(row))


def _address(location: str) -> str:
    return location.partition("?")[0].rstrip("/")
