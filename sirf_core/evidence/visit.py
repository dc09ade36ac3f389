"""A visit that adds stamps. No lock is held while files are read or the authority is asked."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from sirf_core.container.container import Container
from sirf_core.container.opening import Location, store_at
from sirf_core.errors import Conflict, Refused
from sirf_core.evidence.authority import public_url
from sirf_core.evidence.outcome import EvidenceResult, TimeStamp
from sirf_core.evidence.stamping import STAMPABLE, Signed, record
from sirf_core.evidence.tokens import require_extra
from sirf_core.fixity.visits import reading, writing
from sirf_core.model import times
from sirf_core.model.stamps import WARNING_DAYS, in_days


def add_stamps(
    location: Location,
    tsa: str,
    prepare: Callable[[Container], Sequence[Signed]],
    result: EvidenceResult,
) -> None:
    """Commit whatever ``prepare`` returns. It is not called for a container that cannot take it."""
    require_extra()
    public_url(tsa)  # which refuses a bad one now, and not after hours of reading
    with store_at(location) as store:
        with reading(store, indexed=True) as container:
            container.require_sound()
            container.require_catalog()
            container.require_state(STAMPABLE)
            container.require_bytes()
            if why := container.medium.read_only:
                raise Refused(f"{container.name} cannot be written: {why}")
            identity, stamps = container.description.id, prepare(container)
        if not stamps:
            return
        with writing(store, states=STAMPABLE) as writer:
            if writer.container.description.id != identity and not writer.container.unsealed:
                raise Conflict(f"another container has taken the place of {container.name}")
            record(writer, stamps)
    result.time_stamps = [TimeStamp.of(signed.stamp) for signed in stamps]
    if (end := min(item.expires for item in result.time_stamps)) < in_days(WARNING_DAYS):
        result.notes.append(
            f"warning: the authority's certificate expires on {times.to_seconds(end)[:10]}; before "
            "then, renew with an authority whose certificate lasts longer"
        )
