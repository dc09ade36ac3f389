"""``hold``: blocking removal until the hold is released."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from sirf_core.container import locks
from sirf_core.container.changes import (
    checked_text,
    commit_policy,
    live_versions,
    require_changeable,
    states_for_policy,
    with_manifests,
)
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.errors import NotFound
from sirf_core.fixity.visits import writing
from sirf_core.model import times
from sirf_core.model.entry import Hold, union
from sirf_core.model.events import operator
from sirf_core.model.states import State
from sirf_core.results import PolicyResult
from sirf_core.store import Protection


def hold(
    location: Location,
    names: Sequence[str] | str,
    id: str,
    *,
    reason: str = "",
    version: int | None = None,
    lock: bool = False,
) -> PolicyResult:
    """Put every version of these names under a hold, which blocks removal until it is released.

    With ``lock`` the store enforces it too, and one that cannot is refused.
    """
    result = PolicyResult()
    placed = Hold(checked_text(id, "a hold's id"), times.precise_now(), operator(), _reason(reason))
    with writing(location, states=states_for_policy(lock)) as writer:
        chosen = live_versions(writer, names, version)
        changed = EntryMap(
            replace(entry, holds=union(entry.holds, (placed,)))
            for entry in chosen
            if id not in entry.active_holds
        )
        require_changeable(writer, changed)
        if lock:
            held = with_manifests(writer, chosen)
            result.locked = locks.lock(writer.container, held, Protection(holds=(id,)), result)
        if result.locked and writer.container.state is State.FINALIZED:
            result.notes.append("the container is finalized, so sirf can never release this hold")
        commit_policy(writer, _because(f"placed hold {id}", reason), changed, result)
    return result


def release(
    location: Location,
    names: Sequence[str] | str,
    id: str,
    *,
    reason: str = "",
    version: int | None = None,
    lock: bool = False,
) -> PolicyResult:
    """Release one hold. Copies learn of the release with the next ``copy`` to them.

    With ``lock`` the store's own hold is lifted too, from objects that are under no other.
    """
    result, now, reason = PolicyResult(), times.precise_now(), _reason(reason)
    with writing(location) as writer:
        chosen = live_versions(writer, names, version)
        if not any(item.id == id for entry in chosen for item in entry.holds):
            there = sorted({item for entry in chosen for item in entry.active_holds})
            raise NotFound(f"there is no hold {id} on that; it has {', '.join(there) or 'none'}")

        def released(item: Hold) -> Hold:
            return replace(item, released=now) if item.id == id and not item.released else item

        changed = EntryMap(
            replace(entry, holds=tuple(map(released, entry.holds)))
            for entry in chosen
            if id in entry.active_holds
        )
        commit_policy(writer, _because(f"released hold {id}", reason), changed, result)
        free = EntryMap(entry for entry in chosen if set(entry.active_holds) <= {id})
        freed = with_manifests(writer, free)
        result.locked = locks.unlock(writer.container, freed, result, lift=lock)
    return result


def _because(what: str, reason: str) -> str:
    return f"{what}: {reason}" if reason else what


def _reason(text: str) -> str:
    return text and checked_text(text, "the reason")
