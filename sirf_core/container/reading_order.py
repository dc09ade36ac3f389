"""The order in which stored objects are best read."""

from __future__ import annotations

import logging
from collections.abc import Iterable

from sirf_core.container.entry_map import EntryMap
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.store import Store


def in_reading_order(
    store: Store, entries: EntryMap, ids: Iterable[str] | None = None
) -> list[str]:
    """Return version identifiers in the order that their bytes are best read in."""
    sequential = store.capabilities.sequential
    positions: dict[str, tuple[int, ...]] = {}
    unplaced = 0

    def position(key: str) -> tuple[int, ...]:
        nonlocal unplaced
        try:
            found = store.stat(key)
        except (NotFound, Damaged, Refused):
            return ()
        unplaced += found.position is None and found.size > 0
        return found.position or ()

    def place(version_id: str) -> tuple[tuple[int, ...], str, int]:
        entry = entries[version_id]
        if not sequential:
            return (), entry.key, entry.offset or 0
        if entry.offset is None:
            return position(entry.key), entry.key, 0
        if entry.key not in positions:
            positions[entry.key] = position(entry.key)
        return positions[entry.key], entry.key, entry.offset

    # Generated keys rise with time, so where positions are unknown this is write order.
    order = sorted(entries.ids if ids is None else ids, key=place)
    if unplaced:
        message = "%s does not say where files lie on the tape; reading in write order"
        logging.getLogger("sirf").warning(message, store.location)
    return order
