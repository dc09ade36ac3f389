"""The order in which stored objects are best read."""

from __future__ import annotations

import logging
from array import array
from collections.abc import Iterable

from sirf_core import spill
from sirf_core.container.entry_map import EntryMap
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.model.entry import Entry
from sirf_core.store import Store


def in_reading_order(
    store: Store, entries: EntryMap, some: Iterable[int] | None = None
) -> array[int]:
    """Return the numbers of entries in the order that their bytes are best read in."""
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
        return tuple(found.position or ())

    def place(entry: Entry) -> tuple[tuple[int, ...], str, int]:
        if not sequential:
            return (), entry.key, entry.offset or 0
        if entry.offset is None:
            return position(entry.key), entry.key, 0
        if entry.key not in positions:
            positions[entry.key] = position(entry.key)
        return positions[entry.key], entry.key, entry.offset

    # Generated keys rise with time, so where positions are unknown this is write order.
    chosen = entries.ids.numbers() if some is None else some
    places = spill.ordered((*place(entries.at(number)), number) for number in chosen)
    order = spill.numbers(row[-1] for row in places)
    if unplaced:
        message = "%s does not say where files lie on the tape; reading in write order"
        logging.getLogger("sirf").warning(message, store.location)
    return order
