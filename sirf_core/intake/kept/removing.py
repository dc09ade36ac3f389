"""Removing versions from a container that is kept open, by the same rules and door as ``rm``."""

from __future__ import annotations

from typing import Any

from msgspec.structs import replace

from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.container.removal import plan_removal
from sirf_core.container.writer import Writer
from sirf_core.errors import NotFound, Refused
from sirf_core.model.counts import Counts
from sirf_core.model.entry import tombstone
from sirf_core.results import Named, RemoveResult
from sirf_core.transfer.disposal import dispose, require_allowed


class _Remover(Writer):
    """Stands in for a turn's writer, and puts a caller's ``extra`` on the event of a deletion."""

    def __init__(self, writer: Writer, extra: dict[str, Any]) -> None:
        super().__init__(writer.container, writer.lease)
        self._extra = extra

    def commit(self, *changes: Change, **options: Any) -> None:
        for change in changes:
            if change.event.type == "deletion":
                change.event.extra = self._extra
        super().commit(*changes, **options)


def remove(writer: Writer, ids: set[str], reason: str, extra: dict[str, Any]) -> RemoveResult:
    """The writer must be alone. On return the tombstones and the erasure are durable."""
    container, result = writer.container, RemoveResult()
    chosen = EntryMap(container.contents.named(ids))
    if unknown := ids - chosen.ids:
        raise NotFound(f"{container.name} has no version {min(unknown)}")
    if own := next((entry for entry in chosen if entry.role != "content"), None):
        raise Refused(f"{own.name} is the container's own, and cannot be removed this way")
    removal = plan_removal(container, chosen)
    require_allowed(container, chosen, removal)
    live, stone = removal.entries, tombstone(reason)
    result.changed, result.changed_by_kind = len(live), Counts.of(live)
    result.removals = [Named(e.name, e.version, e.version_id, e.kind) for e in live]
    stones = EntryMap(replace(entry, removed=stone) for entry in live)
    earlier = EntryMap(entry for entry in chosen if entry.removed)
    remover, detail = _Remover(writer, extra), f"removed {result.changed_by_kind}: {reason}"
    try:
        dispose(remover, stones, detail, result, earlier=earlier)
        remover.sync()
    finally:
        writer.failed |= remover.failed
    return result
