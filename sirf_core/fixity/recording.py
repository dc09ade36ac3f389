"""Keeping the results of a fixity check: in the container if it may be, and in the finding aid."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.errors import Refused
from sirf_core.model.events import Agent, new_event, ranges
from sirf_core.model.states import State
from sirf_core.units import count

_PER_EVENT = 20_000


def why_not_recorded(container: Container, record: bool | None) -> str | None:
    """Say why results stay out of the container, if they do. ``record`` None is "where usual"."""
    if record is False:
        return "that was not wanted"
    if container.faults or (container.unsealed and container.description.last_commits):
        return "its catalog is in doubt"
    if container.state is not State.ACTIVE:
        return f"it is {container.state.name.lower()}"
    if container.medium.read_only:
        return container.medium.read_only
    if not record and container.store.capabilities.sequential:
        return "a tape is written to only with --record"
    if not record and container.unsealed:
        return "other software wrote it, and --record was not given"
    return None


def check_changes(
    everything: Iterable[str],
    good: Mapping[str, str],
    failed: Mapping[str, str],
    agents: Iterable[str] = (),
    **extra: Any,
) -> Iterator[Change]:
    """Yield the events of a check. Good objects are named as ranges, so the events stay small."""
    further = [Agent(name, "software", "executing program") for name in sorted(agents)]
    found = ranges(everything, good) if good else []
    methods = " and ".join(sorted(set(good.values())))
    for start in range(0, len(found), _PER_EVENT):
        detail = f"{count(len(good), 'stored object')} good, by {methods}"
        event = new_event("fixity check", detail, checked=found[start:][:_PER_EVENT], extra=extra)
        event.agents += further
        yield Change(event, EntryMap())
    items = list(failed.items())
    for start in range(0, len(items), _PER_EVENT):
        part = dict(items[start : start + _PER_EVENT])
        detail = f"{count(len(part), 'object')} damaged or missing"
        event = new_event("fixity check", detail, outcome="failure", failed=part, extra=extra)
        event.agents += further
        yield Change(event, EntryMap())


def commit_checks(container: Container, changes: Iterable[Change], *, last: bool) -> None:
    """Commit to a container that was opened for reading. The lock is held only meanwhile."""
    from sirf_core.container.writer import committing, exclusive

    with exclusive(container.store):
        container.catch_up()
        if container.lost:
            raise Refused("a commit record was lost during the check")
        with committing(container, [State.ACTIVE], finish=last) as writer:
            if changes := list(changes):
                writer.commit(*changes, checkpoint=not last)
