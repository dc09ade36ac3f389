"""Retention and holds that the store enforces itself, beside those of the catalog."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

from sirf_core.container.container import Container
from sirf_core.errors import Damaged, NotFound, Refused, SirfError, Unsupported
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Result
from sirf_core.store import Protection, Store
from sirf_core.units import count

_LAST_DAY = "2099-12-31T23:59:59Z"
"""Stands for "forever", which no store has. Some keep dates in 32 bits, which end in 2106."""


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


def lock(container: Container, entries: Iterable[Entry], result: Result, *, holds: bool) -> int:
    """Have the store enforce these entries' holds, or else their retention.

    Return the number of objects that it does so for. Raises ``Unsupported`` if it never can.
    """
    wanted: dict[str, Protection] = {}
    named: dict[str, Entry] = {}
    for entry in (entry for entry in entries if entry.has_bytes):
        so_far = wanted.get(entry.key, Protection())
        named.setdefault(entry.key, entry)
        if holds:
            wanted[entry.key] = Protection(
                holds=tuple(sorted({*so_far.holds, *entry.active_holds}))
            )
        else:
            until = _LAST_DAY if entry.retain_until == times.FOREVER else entry.retain_until
            wanted[entry.key] = Protection(until=max(so_far.until or "", until or ""))

    def protect(key: str) -> Protection:
        try:
            return container.store.protect(key, wanted[key])
        except Unsupported:
            raise
        except (NotFound, Damaged, Refused) as error:
            detail = f"the store has not locked it: {error}"
            result.findings.append(
                Finding(named[key].name, named[key].version_id, "failed", detail)
            )
            return Protection()

    done = list(filter(None, _each(container.store, wanted, protect)))
    if modes := sorted({protection.mode for protection in done if protection.mode and not holds}):
        result.notes.append(f"the store's retention is in {' and '.join(modes)} mode")
    if any(protection.until == _LAST_DAY for protection in wanted.values()):
        result.notes.append(f"no store locks for ever, so its own retention ends at {_LAST_DAY}")
    if packs := sum(entry.offset is not None for entry in named.values()):
        result.notes.append(f"a pack is locked whole, with all its files: {count(packs, 'pack')}")
    return len(done)


def unlock(container: Container, released: Iterable[Entry], result: Result, *, lift: bool) -> int:
    """Deal with the store's holds on objects of which no entry is held any more.

    Without ``lift`` they stay, since someone else may have placed them. Return how many went.
    """
    named = {entry.key: entry for entry in released if entry.has_bytes}
    held = [key for key, found in locked(container.store, named).items() if found.holds]
    others = container.contents.find(held) if held else ()
    free = set(held) - {entry.key for entry in others if entry.has_bytes and entry.active_holds}
    if free and not lift:
        result.notes.append(
            f"the store still holds {count(len(free), 'object')}; the same command with --lock "
            "lifts that"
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


def in_force(store: Store, entries: Iterable[Entry]) -> dict[str, Protection]:
    """Return by version what the store enforces on entries that are about to be written again."""
    keys = {entry.version_id: entry.key for entry in entries if entry.protection()}
    found = locked(store, keys.values())
    return {version_id: found[key] for version_id, key in keys.items() if key in found}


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
