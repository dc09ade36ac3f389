"""Keeping the results of a fixity check in the container, where they may be kept."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from sirf_core.container.container import Container, Health
from sirf_core.container.opening import require_same
from sirf_core.container.records import Change, failures, successes
from sirf_core.errors import Refused
from sirf_core.fixity.plan import CheckPlan
from sirf_core.model.counts import files_and_own
from sirf_core.model.entry import Condition
from sirf_core.model.events import Agent
from sirf_core.model.states import State
from sirf_core.spill import Marks


def why_not_recorded(container: Container, record: bool | None) -> str | None:
    """Say why results stay out of the container, if they do. ``record`` None is "where usual"."""
    if record is False:
        return "that was not wanted"
    if container.health in (Health.DAMAGED, Health.REWRITTEN):
        return "its catalog is in doubt"
    if container.catalog_is_offline:
        return "its catalog is offline"
    if container.state is not State.ACTIVE:
        return f"it is {container.state.name.lower()}"
    if container.medium.read_only:
        return container.medium.read_only
    if not record and container.store.capabilities.sequential:
        return "a tape is written to only with --record"
    if not record and container.health is Health.FOREIGN:
        return "other software wrote it, and --record was not given"
    return None


def check_changes(
    plan: CheckPlan,
    good: Marks[str],
    failed: Mapping[str, Condition],
    as_of: int,
    agents: Iterable[str] = (),
) -> Iterator[Change]:
    """Yield the events of a check. Good objects are named as ranges, so the events stay small."""
    further = [Agent(name, "software", "executing program") for name in sorted(agents)]
    if good:
        own = sum(map(good.has, plan.not_files))
        what = files_and_own(len(good) - own, own)
        methods = " and ".join(sorted(good.distinct()))
        detail = f"{what} ok, by {methods}"
        yield from successes(plan.ranges(good), as_of, detail, further)
    yield from failures(failed, further)


def commit_checks(container: Container, changes: Iterable[Change], *, last: bool) -> None:
    """Commit to a container that was opened for reading. The lock is held only meanwhile."""
    from sirf_core.container.writer import committing, exclusive

    with exclusive(container.store):
        require_same(container)
        container.catch_up()
        if container.lost:
            raise Refused("a commit record was lost during the check")
        with committing(container, [State.ACTIVE], finish=last) as writer:
            if changes := list(changes):
                writer.commit(*changes, checkpoint=not last)
            writer.deferring = container.lag_is_harmless(container.first_own_commit or 0)
