"""``@LABEL``: the location of a tracked container. The stores ask through an entry point."""

from __future__ import annotations

from contextlib import suppress

from sirf_core.aid.database import open_aid
from sirf_core.aid.rows import Copy, place_at
from sirf_core.errors import NotFound, Refused, Unreachable
from sirf_core.model import names
from sirf_core.store import open_store


def location_of(label: str) -> str | None:
    """Return where the container with this label is. Another tape never passes for it."""
    with open_aid() as aid:
        found = aid.copies(label=names.readable(label), reformatted=0)
    if len(found) > 1:
        places = ", ".join(names.from_bytes(copy.location) for copy in found)
        raise Refused(f"several tracked containers have the label {label}; give one of: {places}")
    return reach(found[0]) if found else None


def reach(copy: Copy) -> str:
    """Return the location of a tracked copy. Raises ``Unreachable`` for a tape that is away."""
    location = names.from_bytes(copy.location)
    if not copy.volume or (copy.plain and not copy.serial):  # which is only a saved index
        return location
    with suppress(NotFound, Refused), open_store(location) as store:
        if copy.plain and (files := store.plain_files()):
            is_there = files.cartridge().volume == copy.volume
        else:
            is_there = place_at(location, None, store.describe().identifier) == copy.place
        if is_there:
            return location
    kept = f"; it is kept at {copy.site}" if copy.site else ""
    raise Unreachable(f"the tape {copy.label} is not at {location}, where it was last seen{kept}")
