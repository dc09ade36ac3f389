"""``ls``: what a container holds."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence

from sirf_core.container.opening import Location
from sirf_core.container.past import as_it_stood
from sirf_core.container.versions import Selection, as_list, latest
from sirf_core.errors import Damaged, Refused
from sirf_core.fixity.visits import reading
from sirf_core.model import times
from sirf_core.model.entry import OWN_ROLES, Entry
from sirf_core.results import Result


def ls(
    location: Location,
    patterns: Sequence[str] | str = (),
    *,
    versions: bool = False,
    own: bool = False,
    removed: bool = False,
    as_of: str | None = None,
) -> Iterator[Entry]:
    """Yield the latest version of each name, in name order.

    ``versions`` yields every version, ``own`` adds the container's own objects, and ``removed``
    adds tombstones. If the catalog is damaged this yields what the commit records hold, and
    then raises ``CatalogError``. ``as_of`` is as for ``get``; if the tree cannot be given whole,
    this raises ``Damaged`` at the end.
    """
    wanted, moment, past = as_list(patterns), times.parse_moment(as_of), Result()
    if moment and (versions or own or removed):
        raise Refused("--as-of gives one tree; drop --versions, --all and --removed")
    with reading(location, indexed=True, plain=True) as container:
        container.require_readable()
        view = as_it_stood(container, moment, past, wanted)
        for note in past.notes:
            logging.getLogger("sirf").warning("note: %s", note)
        selection = Selection(view, wanted, roles=("content", "manifest"))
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
        for finding in past.findings:
            raise Damaged(f"the tree may not be whole: {finding.name}: {finding.detail}")
