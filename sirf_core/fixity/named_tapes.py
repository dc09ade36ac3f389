"""Once ``tend`` has given a name a cartridge, no other in that drive passes for it."""

from __future__ import annotations

from sirf_core.aid.home import aid_exists
from sirf_core.container.container import Container, name_of
from sirf_core.errors import Unreachable
from sirf_core.fixity.health import trouble_is_a_warning
from sirf_core.model import names
from sirf_core.store import Store


def require_its_tape(store: Store, container: Container | None) -> None:
    """Raise unless the loaded tape is that of ``@NAME``, is of its set, or may yet join that.

    ``container`` is None if the tape is blank.
    """
    if not (store.named and store.capabilities.sequential and aid_exists()):
        return
    from sirf_core.aid import tended
    from sirf_core.aid.database import open_aid

    name, place, own = store.named.name, tended.place_of(store.named.name), None
    if place is None or (container and container.medium.identifier == place):
        return
    with trouble_is_a_warning(), open_aid() as aid:
        own = aid.copy_at(names.to_bytes(place))
    if own is None or not own.volume:
        return
    span = container and container.description.storage.span
    is_empty = container is None or container.next_commit <= 2
    if own.span_set and (span.set_id == own.span_set if span else is_empty):
        return
    raise Unreachable(
        f"@{name} is the tape {own.label}, which is not loaded. To use what is there now, give its "
        f"location, {name_of(store)}; to pass the name on, run sirf untrack @{name}"
    )
