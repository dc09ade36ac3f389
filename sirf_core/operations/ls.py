"""``ls``: what a container holds."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence

from sirf_core.container.opening import Location
from sirf_core.container.versions import Selection, latest
from sirf_core.fixity.visits import reading
from sirf_core.model.entry import Entry


def ls(
    location: Location,
    patterns: Sequence[str] | str = (),
    *,
    versions: bool = False,
    own: bool = False,
    removed: bool = False,
) -> Iterator[Entry]:
    """Yield the latest version of each name, in name order.

    ``versions`` yields every version, ``own`` adds the container's own objects, and ``removed``
    adds tombstones. If the catalog is damaged this yields what the commit records hold, and
    then raises ``CatalogError``.
    """
    wanted = [patterns] if isinstance(patterns, str) else patterns
    with reading(location) as container:
        container.require_readable()
        selection = Selection(container, wanted)
        for found in selection:
            newest = latest(found) or found[-1]
            yield from (e for e in (found if versions else [newest]) if removed or not e.removed)
        if own:
            roles = ("manifest", "provenance", "log", "pack", "readme", "salvage")
            held = Selection(container, wanted, roles=roles).versions
            for name in sorted(held.names):
                yield from (entry for entry in held.stored(name) if removed or not entry.removed)
        elif selection.unmatched:
            logging.getLogger("sirf").warning("nothing matches %s", selection.unmatched[0])
        container.require_sound()
