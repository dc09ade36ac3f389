"""``rm``: removing files, and leaving tombstones."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from sirf_core.container.changes import Confirm, ask, checked_text, every_version, summary
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.leftovers import note_leftovers
from sirf_core.container.manifests import composites_named, read_parts
from sirf_core.container.opening import Location
from sirf_core.container.removal import plan_removal
from sirf_core.container.versions import numbered
from sirf_core.fixity.visits import visiting
from sirf_core.model.counts import Counts
from sirf_core.model.entry import tombstone
from sirf_core.results import RemoveResult
from sirf_core.transfer.disposal import dispose, require_allowed


def rm(
    location: Location,
    names: Sequence[str] | str,
    reason: str,
    *,
    version: int | None = None,
    break_composites: bool = False,
    dry_run: bool = False,
    confirm: Confirm | None = None,
) -> RemoveResult:
    """Remove every version of these names, or one, and of all beneath them, leaving tombstones.

    Names are never taken as patterns. One version of a composite is its manifest and the parts
    that no other version lists. If anything is retained or held, is part of a composite that
    stays, or has the last good bytes of a file that stays, nothing is removed.
    """
    result, stone = RemoveResult(), tombstone(checked_text(reason, "the reason"))
    with visiting(location, dry_run, alone=True) as (container, writer):
        chosen = every_version(container, names, version, patterns=False)
        if version is not None:
            _leave_shared_parts(container, chosen)
        removal = plan_removal(container, chosen, break_composites=break_composites)
        require_allowed(container, chosen, removal)
        live = removal.entries
        result.changed, result.removals = len(live), numbered(container, live)
        result.changed_by_kind = counts = Counts.of(live)
        if not live:
            result.notes.append(
                "it had been removed already, so this only erases what is left of it"
            )
        if writer:
            if live:
                ask(confirm, f"Remove {summary(live)} from {container.name}? The bytes are erased.")
            stones = EntryMap(replace(entry, removed=stone) for entry in live)
            earlier = EntryMap(entry for entry in chosen if entry.removed)
            dispose(writer, stones, f"removed {counts}: {reason}", result, earlier=earlier)
            note_leftovers(container, result)
    return result


def _leave_shared_parts(container: Container, chosen: EntryMap) -> None:
    names = sorted({entry.name for entry in chosen if entry.role == "manifest"})
    for manifests in composites_named(container, names).values() if names else ():
        for manifest in manifests:
            if not manifest.removed and manifest.version_id not in chosen.ids:
                for part in read_parts(container, manifest):
                    chosen.ids.discard(part.version_id)
