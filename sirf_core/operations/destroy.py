"""``destroy``: removing everything that a container preserves."""

from __future__ import annotations

from msgspec.structs import replace

from sirf_core.container.changes import Confirm, ask, checked_text
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change
from sirf_core.fixity.visits import writing
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import ChangeResult
from sirf_core.transfer.disposal import (
    NOT_ERASED,
    erase,
    require_unprotected,
    summary,
    tombstone,
)


def destroy(
    location: Location,
    reason: str = "no reason was given",
    *,
    confirm: Confirm | None = None,
) -> ChangeResult:
    """Remove everything that a container preserves. Its tombstones and history stay.

    If anything is retained or held, nothing is removed.
    """
    result, stone = ChangeResult(), tombstone(checked_text(reason, "the reason"))
    with writing(
        location, states=(State.ACTIVE, State.FINALIZED, State.DESTROYED), alone=True
    ) as writer:
        container = writer.container
        roles = ("content", "manifest", "pack", "salvage")
        everything = EntryMap(entry for entry in container.contents if entry.role in roles)
        if container.state is State.DESTROYED:
            result.notes.append("it had been destroyed already")
        else:
            live = EntryMap(entry for entry in everything if not entry.removed)
            require_unprotected(container, live)
            content = EntryMap(entry for entry in live if entry.role == "content")
            ask(
                confirm,
                f"Destroy {container.name}, with {summary(content)}? This cannot be undone.",
            )
            container.description.state = container.state.to(State.DESTROYED)
            stones = EntryMap(replace(entry, removed=stone) for entry in live)
            event = new_event("deletion", f"destroyed the container: {reason}")
            writer.commit(Change(event, stones), described=True)
            result.changed = len(content)
        erase(writer, (entry.key for entry in everything if entry.kind == "file"), result)
        if not writer.store.capabilities.erases:
            result.notes.append(NOT_ERASED)
    return result
