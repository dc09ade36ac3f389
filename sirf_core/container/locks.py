"""Retention and holds that the store enforces itself, beside those of the catalog."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from msgspec.structs import replace

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.errors import Damaged, NotFound, Refused, SirfError, Unsupported
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Result
from sirf_core.store import Protection, Store
from sirf_core.units import count

_LAST_DAY = "2099-12-31T23:59:59Z"
"""Ceph keeps dates in 32 bits, so one past 2106 lies in the past and lifts the lock it replaces."""


def _each(store: Store, keys: Iterable[str], ask: Callable[[str], Protection]) -> list[Protection]:
    if store.capabilities.local or store.capabilities.streams == 1:
        return list(map(ask, keys))
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(store.capabilities.streams) as pool:
        return list(pool.map(ask, keys))


def locked(store: Store, keys: Iterable[str]) -> dict[str, Protection]:
    """Return those of these objects that the store would not erase now."""
    some = list(dict.fromkeys(keys))
    found = zip(some, _each(store, some, store.protection), strict=True)
    return {key: protection for key, protection in found if protection}


def lock(container: Container, entries: Iterable[Entry], wanted: Protection, result: Result) -> int:
    """Have the store protect these entries' objects, and return for how many it does.

    Raises ``Unsupported`` if it never can.
    """
    named = {entry.key: entry for entry in entries if entry.has_bytes}
    if (wanted.until or "") > _LAST_DAY:
        wanted = Protection(until=_LAST_DAY)
        result.notes.append(
            f"the store's own retention ends at {_LAST_DAY}, as no later one is safe"
        )

    def protect(key: str) -> Protection:
        try:
            return container.store.protect(key, wanted)
        except Unsupported:
            raise
        except (NotFound, Damaged, Refused) as error:
            detail = f"the store has not locked it: {error}"
            result.findings.append(
                Finding(named[key].name, named[key].version_id, "failed", detail)
            )
            return Protection()

    done = list(filter(None, _each(container.store, named, protect)))
    if wanted.until and (modes := sorted({found.mode for found in done if found.mode})):
        result.notes.append(f"the store's retention is in {' and '.join(modes)} mode")
    if packs := sum(entry.offset is not None for entry in named.values()):
        result.notes.append(f"a pack is locked whole, with all its files: {count(packs, 'pack')}")
    return len(done)


def note_shorter(store: Store, entries: Iterable[Entry], end: str, result: Result) -> None:
    """Say so if a retention has been lengthened beyond the store's own."""
    found = locked(store, (entry.key for entry in entries if entry.has_bytes)).values()
    if ends := [p.until for p in found if p.until and p.until < min(end, _LAST_DAY)]:
        result.notes.append(
            f"the store's own retention of {count(len(ends), 'object')} still ends sooner, from "
            f"{min(ends)}; --lock lengthens that too"
        )


def unlock(container: Container, released: Iterable[Entry], result: Result, *, lift: bool) -> int:
    """Deal with the store's holds on objects of which no entry is held any more.

    Without ``lift`` they stay, since someone else may have placed them. Return how many went.
    """
    stored = EntryMap(entry for entry in released if entry.has_bytes)
    named = {entry.key: entry for entry in stored}
    named = _former_keys(container, [entry for entry in stored if entry.moves]) | named
    held = [key for key, found in locked(container.store, named).items() if found.holds]
    others = container.contents.find(held) if held else ()
    free = set(held) - {entry.key for entry in others if entry.has_bytes and entry.active_holds}
    if free and not lift:
        result.notes.append(
            f"the store still holds {count(len(free), 'object')}; the same command with --lock "
            "asks it to let go"
        )
    lifted = 0
    for key in sorted(free) if lift else ():
        try:
            container.store.lift_holds(key)
            lifted += 1
        except (NotFound, Refused) as error:
            detail = f"the store still holds it: {error}"
            result.findings.append(
                Finding(named[key].name, named[key].version_id, "failed", detail)
            )
    return lifted


def _former_keys(container: Container, moved: list[Entry]) -> dict[str, Entry]:
    """Return where these entries may have been before they were mended."""
    keys = {layout.key_for(entry.version_id): entry for entry in moved}
    keys |= {key: e for e in moved for key in layout.former_keys(e.version_id, e.moves)}
    # Which files a dropped pack had is not kept, so it stays held while any that has moved is.
    if moved and not any(e.moves and e.has_bytes and e.active_holds for e in container.contents):
        keys |= {e.key: e for e in container.contents if e.role == "pack" and e.removed}
    return keys


def in_force(container: Container, entries: Sequence[Entry]) -> dict[str, Protection]:
    """Return by version what the store enforces on entries that are about to be written again.

    A pack that was held for some of its members passes the hold on to those alone.
    """
    found = locked(container.store, (entry.key for entry in entries))
    held = sorted(key for key, protection in found.items() if protection.holds)
    members = container.contents.find(held) if held else ()
    for_others = {entry.key for entry in members if entry.has_bytes and entry.active_holds}
    earlier = {}
    for entry in (entry for entry in entries if entry.key in found):
        protection = found[entry.key]
        if entry.key in for_others and not entry.active_holds:
            protection = replace(protection, holds=())
        if protection:
            earlier[entry.version_id] = protection
    return earlier


def carry_over(
    store: Store, earlier: Mapping[str, Protection], written: Iterable[Entry]
) -> Iterator[Finding]:
    """Lock objects as those were that they replace."""
    for entry in written if earlier else ():
        if protection := earlier.get(entry.version_id):
            try:
                store.protect(entry.key, protection)
            except SirfError as error:
                detail = f"it was written again, but the store has not locked it again: {error}"
                yield Finding(entry.name, entry.version_id, "failed", detail)
