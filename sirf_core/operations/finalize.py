"""``finalize``: closing a container for good."""

from __future__ import annotations

from sirf_core.container.changes import Confirm, ask
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change
from sirf_core.fixity.visits import writing
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import ChangeResult


def finalize(location: Location, *, confirm: Confirm | None = None) -> ChangeResult:
    """Close a container for good. It can still be read, copied, repaired and destroyed."""
    with writing(location, states=(State.ACTIVE, State.FINALIZED), alone=True) as writer:
        container = writer.container
        if container.state is State.FINALIZED:
            return ChangeResult(notes=["it was finalized already"])
        ask(
            confirm,
            f"Finalize {container.name}? Its contents, retentions and holds are then fixed.",
        )
        event = new_event("modification", "finalized the container")
        writer.commit(Change(event, EntryMap()), state=container.state.to(State.FINALIZED))
    return ChangeResult()
