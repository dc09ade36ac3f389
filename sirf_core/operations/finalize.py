"""``finalize``: closing a container for good."""

from __future__ import annotations

from sirf_core.container.changes import Confirm, ask
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location, store_at
from sirf_core.container.records import Change
from sirf_core.errors import Unsupported
from sirf_core.fixity.media import watching
from sirf_core.fixity.visits import reading, writing
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import ChangeResult
from sirf_core.store import Store
from sirf_core.transfer.parity.asking import keep_up


def finalize(
    location: Location, *, lock: bool = False, confirm: Confirm | None = None
) -> ChangeResult:
    """Close a container for good. It can still be read, copied, repaired and destroyed.

    With ``lock`` a tape's volume is locked too, so that no program writes to it any
    more. Any other store is refused.
    """
    result = ChangeResult()
    with store_at(location) as store:
        if lock and _is_finalized_and_locked(store):
            return ChangeResult(notes=["it was finalized and locked already"])
        with writing(store, states=(State.ACTIVE, State.FINALIZED), alone=True) as writer:
            container = writer.container
            if lock and not container.medium.cartridge:
                raise Unsupported(f"{container.name} is no tape, so it has no volume to lock")
            if container.state is State.FINALIZED:
                result.notes.append("it was finalized already")
            else:
                effect = "Its contents, retentions and holds are then fixed."
                effect += " The lock also stops repair, and may never come off." if lock else ""
                ask(confirm, f"Finalize {container.name}? {effect}")
                keep_up(writer, result)
                event = new_event("modification", "finalized the container")
                writer.commit(Change(event, EntryMap()), state=container.state.to(State.FINALIZED))
        if lock:
            with watching(store):
                store.lock_volume()
            result.notes.append("the volume is locked")
    return result


def _is_finalized_and_locked(store: Store) -> bool:
    with reading(store) as container:
        cartridge = container.medium.cartridge
        return container.state is State.FINALIZED and bool(cartridge and cartridge.health.lock)
