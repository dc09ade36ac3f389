"""``gc``: the leftovers of interrupted runs."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change
from sirf_core.container.salvage import stored_keys
from sirf_core.errors import NotFound, Refused
from sirf_core.fixity.visits import reading, tell_aid, writing
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import Result
from sirf_core.transfer.disposal import NOT_ERASED
from sirf_core.units import count, parse_duration


class Leftover(Struct, frozen=True):
    key: str
    size: int
    status: str
    """``removed``, ``removable``, ``too recent``, or ``foreign`` for what we never touch."""


class GcResult(Result, kw_only=True):
    leftovers: list[Leftover] = []


def gc(location: Location, *, delete: bool = False, grace: str = "1d") -> GcResult:
    """List stored objects that no entry needs, and with ``delete`` remove those older than
    ``grace``. What a running writer is about to commit is never removed, whatever the grace."""
    seconds = parse_duration(grace)
    if not delete:
        with reading(location) as container:
            container.require_sound()
            return _survey(container, seconds, None)
    states = (State.ACTIVE, State.FINALIZED, State.DESTROYED)
    with writing(location, states=states, alone=True) as writer:
        container = writer.container
        if container.unreadable:
            raise Refused(
                f"{min(container.unreadable)} cannot be read, so what it committed may look like "
                "leftovers; run sirf recover --write-off first"
            )
        if alert := tell_aid(container):
            raise Refused(f"{container.name}: {alert}; its leftovers may be all that is left")
        result = _survey(container, seconds, writer.delete)
        if removed := [item.key for item in result.leftovers if item.status == "removed"]:
            if container.state is State.ACTIVE and not container.unsealed:
                detail = f"cleaned up {count(len(removed), 'leftover')} of interrupted runs"
                writer.commit(Change(new_event("modification", detail), EntryMap()))
            if not writer.store.capabilities.erases:
                result.notes.append(NOT_ERASED)
        return result


def _survey(container: Container, grace: float, delete: Callable[[str], None] | None) -> GcResult:
    store, result = container.store, GcResult()
    # Clocks differ and some keep only seconds, so no grace must mean no test of age at all.
    before = time.time() - grace if grace else float("inf")
    strays = {*stored_keys(store), *layout.list_records(store)} - {container.magic.catalog_key}
    ours: set[str] = set()
    needed = set(container.unreadable)
    for entry in container.contents:
        if entry.key in strays and entry.kind == "file":
            (needed if entry.has_bytes or entry.protection() else ours).add(entry.key)
    done = "removed" if delete else "removable"
    for key in sorted(strays - needed):
        with suppress(NotFound, Refused):
            stat = store.stat(key)
            if key not in ours and not layout.GENERATED.fullmatch(key):
                status = "foreign"
            elif grace and (stat.modified is None or stat.modified >= before):
                status = "too recent"
            else:
                status = done
                if delete:
                    delete(key)
            result.leftovers.append(Leftover(key, stat.size, status))
    far_future = time.time() + 86400
    for item in store.sweep(min(before, far_future), remove=delete is not None):
        result.leftovers.append(Leftover(item.name, item.size, done))
    return result
