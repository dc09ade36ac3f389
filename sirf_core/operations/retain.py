"""``retain``: blocking removal until a date."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from sirf_core.container import locks
from sirf_core.container.changes import (
    Confirm,
    ask_if_very_long,
    commit_policy,
    live_versions,
    require_changeable,
    states_for_policy,
    summary,
    with_manifests,
)
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.errors import Refused
from sirf_core.fixity.visits import writing
from sirf_core.model import times
from sirf_core.model.counts import Counts
from sirf_core.results import PolicyResult
from sirf_core.store import Protection


def retain(
    location: Location,
    names: Sequence[str] | str,
    until: str,
    *,
    version: int | None = None,
    lock: bool = False,
    confirm: Confirm | None = None,
) -> PolicyResult:
    """Retain every version of these names until a date, for a period from now, or ``forever``.

    A retention is never shortened, so ``confirm`` is asked about one of over 25 years. With
    ``lock`` the store enforces it too, and one that cannot is refused.
    """
    end, result = times.retention_end(until), PolicyResult()
    with writing(location, states=states_for_policy(lock)) as writer:
        chosen = live_versions(writer, names, version)
        longer = [entry.version_id for entry in chosen if (entry.retain_until or "") > end]
        changed = EntryMap(
            replace(entry, retain_until=end) for entry in chosen if (entry.retain_until or "") < end
        )
        require_changeable(writer, changed)
        if longer and not changed:
            entry = chosen[longer[0]]
            raise Refused(
                f"{entry.name} is retained {_until(entry.retain_until)}, and a retention can only "
                "be lengthened"
            )
        if longer:
            counts = Counts.of(map(chosen.__getitem__, longer))
            result.notes.append(f"retained for longer already, and left so: {counts}")
        if changed or lock:
            ask_if_very_long(confirm, summary(changed or chosen), end)
        if lock:
            retained = with_manifests(writer, chosen)
            result.locked = locks.lock(writer.container, retained, Protection(until=end), result)
        else:
            locks.note_shorter(writer.store, changed, end, result)
        commit_policy(writer, f"retained {_until(end)}", changed, result)
    return result


def _until(end: str | None) -> str:
    return times.FOREVER if end == times.FOREVER else f"until {end}"
