"""``destroy``: removing everything that a container preserves."""

from __future__ import annotations

from msgspec.structs import replace

from sirf_core.container.changes import Confirm, ask, checked_text, summary
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.leftovers import note_leftovers
from sirf_core.container.opening import Location
from sirf_core.container.removal import plan_removal
from sirf_core.fixity.visits import writing
from sirf_core.model.counts import Counts
from sirf_core.model.entry import tombstone
from sirf_core.model.states import State
from sirf_core.results import ChangeResult
from sirf_core.transfer.disposal import dispose, require_allowed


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
        roles = ("content", "manifest", "pack", "salvage", "parity")
        everything = EntryMap(entry for entry in container.contents if entry.role in roles)
        removal = plan_removal(container, everything)
        require_allowed(container, everything, removal)
        state = None
        if container.state is State.DESTROYED:
            result.notes.append("it had been destroyed already")
        else:
            content = EntryMap(entry for entry in removal.entries if entry.role == "content")
            question = f"Destroy {container.name}, with {summary(content)}? This cannot be undone."
            ask(confirm, question)
            state, result.changed = container.state.to(State.DESTROYED), len(content)
            result.changed_by_kind = Counts.of(content)
        stones = EntryMap(replace(entry, removed=stone) for entry in removal.entries)
        earlier = EntryMap(entry for entry in everything if entry.removed)
        detail = f"destroyed the container, with {result.changed_by_kind}: {reason}"
        dispose(writer, stones, detail, result, earlier=earlier, state=state)
        note_leftovers(container, result)
    return result
