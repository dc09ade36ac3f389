"""``retain``, ``hold`` and ``finalize``: what guards a container against mistakes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change
from sirf_core.container.versions import Selection, pick
from sirf_core.container.writer import Writer
from sirf_core.errors import NotFound, Refused, Removed, UnknownVersion
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.entry import Hold, union
from sirf_core.model.events import new_event, operator
from sirf_core.model.states import State
from sirf_core.operations.access import writing
from sirf_core.results import Result

Confirm = Callable[[str], bool]


class ChangeResult(Result, kw_only=True):
    changed: int = 0
    """Entries that changed. Every version of a name counts."""


def retain(
    location: Location, names: Sequence[str] | str, until: str, *, version: int | None = None
) -> ChangeResult:
    """Retain every version of these names until a date, for a period from now, or ``forever``.

    A retention is never shortened.
    """
    end, result = times.retention_end(until), ChangeResult()
    with writing(location) as writer:
        chosen = _live(writer, names, version)
        longer = [entry.version_id for entry in chosen if (entry.retain_until or "") > end]
        changed = EntryMap(
            replace(entry, retain_until=end) for entry in chosen if (entry.retain_until or "") < end
        )
        if longer and not changed:
            entry = chosen[longer[0]]
            raise Refused(
                f"{entry.name} is retained {_until(entry.retain_until)}, and a retention can only "
                "be lengthened"
            )
        if longer:
            result.notes.append(f"{len(longer):,} are retained for longer already, and stay so")
        _commit(writer, f"retained {_until(end)}", changed, result)
    return result


def _until(end: str | None) -> str:
    return times.FOREVER if end == times.FOREVER else f"until {end}"


def hold(
    location: Location,
    names: Sequence[str] | str,
    id: str,
    *,
    reason: str = "",
    version: int | None = None,
) -> ChangeResult:
    """Put every version of these names under a hold, which blocks removal until it is released."""
    result = ChangeResult()
    placed = Hold(checked_text(id, "a hold's id"), times.precise_now(), operator(), _reason(reason))
    with writing(location) as writer:
        changed = EntryMap(
            replace(entry, holds=union(entry.holds, (placed,)))
            for entry in _live(writer, names, version)
            if id not in entry.active_holds
        )
        _commit(writer, f"placed hold {id}" + f": {reason}" * bool(reason), changed, result)
    return result


def release(
    location: Location,
    names: Sequence[str] | str,
    id: str,
    *,
    reason: str = "",
    version: int | None = None,
) -> ChangeResult:
    """Release one hold. Copies learn of the release with the next ``copy`` to them."""
    result, now, reason = ChangeResult(), times.precise_now(), _reason(reason)
    with writing(location) as writer:
        chosen = _live(writer, names, version)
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
        _commit(writer, f"released hold {id}" + f": {reason}" * bool(reason), changed, result)
    return result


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
        container.description.state = container.state.to(State.FINALIZED)
        event = new_event("modification", "finalized the container")
        writer.commit(Change(event, EntryMap()), described=True)
    return ChangeResult()


def ask(confirm: Confirm | None, question: str) -> None:
    if confirm and not confirm(question):
        raise Refused("the answer was no, so nothing was changed")


def checked_text(text: str, what: str) -> str:
    if not text.strip():
        raise Refused(f"{what} must not be empty")
    if naming.NOT_XML.search(text) or len(text) > 10_000:
        raise Refused(f"{what} must be plain text of at most 10,000 characters")
    return text


def _reason(text: str) -> str:
    return text and checked_text(text, "the reason")


def every_version(selection: Selection, version: int | None) -> EntryMap:
    """Return all selected versions, tombstones too, or the one with that number of each name."""
    selection.require_all()
    chosen = EntryMap(e for found in selection for e in found if version in (None, e.version))
    if not chosen:
        pick(next(iter(selection)), version)
        raise UnknownVersion(f"there is no version {version}")
    return chosen


def as_names(names: Sequence[str] | str) -> Sequence[str]:
    found = [names] if isinstance(names, str) else names
    if not found or not all(found):
        raise Refused("give at least one name; for everything, give the pattern '*'")
    return found


def _live(writer: Writer, names: Sequence[str] | str, version: int | None) -> EntryMap:
    chosen = every_version(Selection(writer.container, as_names(names)), version)
    live = EntryMap(entry for entry in chosen if not entry.removed)
    if not live:
        raise Removed(f"{next(iter(chosen)).name} has been removed; only its tombstone is left")
    return live


def _commit(writer: Writer, detail: str, changed: EntryMap, result: ChangeResult) -> None:
    if not changed:
        return
    writer.commit(Change(new_event("policy assignment", detail), changed))
    result.changed = len(changed)
