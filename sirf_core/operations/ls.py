"""``ls``: what a container holds."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence

from sirf_core.container.opening import Location
from sirf_core.container.versions import Selection, as_list, latest
from sirf_core.fixity.visits import reading
from sirf_core.model.entry import OWN_ROLES, Entry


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
    wanted = as_list(patterns)
    with reading(location, indexed=True, plain=True) as container:
        container.require_readable()
        selection = Selection(container, wanted, roles=("content", "manifest"))
        for picked in selection:
            may_fork = len(picked) > 1 or selection.only
            if may_fork and (fork := selection.versions.fork(picked[0].name)):
                logging.getLogger("sirf").warning("%s", fork)
            if not (found := [entry for entry in picked if entry.role == "content"]):
                continue
            newest = latest(found) or found[-1]
            yield from (e for e in (found if versions else [newest]) if removed or not e.removed)
        if own:
            for found in Selection(container, wanted, roles=OWN_ROLES).versions:
                yield from (entry for entry in found if removed or not entry.removed)
        elif selection.unmatched:
            logging.getLogger("sirf").warning("nothing matches %s", selection.unmatched[0])
        container.require_sound()
