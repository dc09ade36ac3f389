"""``rm``: removing files, and leaving tombstones."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from sirf_core.container.changes import Confirm, as_names, ask, checked_text, every_version
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.versions import Selection
from sirf_core.fixity.visits import writing
from sirf_core.results import ChangeResult
from sirf_core.transfer.disposal import (
    broken_manifests,
    dispose,
    require_unprotected,
    summary,
    tombstone,
)


def rm(
    location: Location,
    names: Sequence[str] | str,
    reason: str,
    *,
    version: int | None = None,
    break_composites: bool = False,
    confirm: Confirm | None = None,
) -> ChangeResult:
    """Remove every version of these names, or one, and of all beneath them, leaving tombstones.

    Names are never taken as patterns. If any version is retained or held, or is part of a
    composite that stays, nothing is removed.
    """
    result, stone = ChangeResult(), tombstone(checked_text(reason, "the reason"))
    with writing(location, alone=True) as writer:
        container = writer.container
        chosen = every_version(Selection(container, as_names(names), patterns=False), version)
        for manifest in broken_manifests(container, chosen, allowed=break_composites):
            chosen.put(manifest)
        live = EntryMap(entry for entry in chosen if not entry.removed)
        require_unprotected(container, live)
        if live:
            ask(confirm, f"Remove {summary(live)} from {container.name}? This cannot be undone.")
        else:
            result.notes.append("it had been removed already")
        doomed = EntryMap(replace(entry, removed=entry.removed or stone) for entry in chosen)
        dispose(writer, doomed, f"removed: {reason}", result, live.ids)
        result.changed = len(live)
    return result
