"""What checks have found since a catalog was written. Commits order them, and no clock does."""

from __future__ import annotations

from bisect import insort
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from sirf_core.model import times
from sirf_core.model.entry import Condition, Entry
from sirf_core.model.events import Event, is_in
from sirf_core.model.merging import last_check, rank_of_check


class Check(NamedTuple):
    commit: int
    condition: Condition | None
    time: str


class Sighting(NamedTuple):
    """How an object was found by a command that did not record that in the container."""

    after: int
    """The container's last commit at the time. A check in any later one overrules it."""
    condition: Condition | None

    def applies_to(self, entry: Entry) -> bool:
        """Finding an object bad again does not undo its write-off."""
        return entry.checked_in <= self.after and not (entry.is_lost and self.condition)


class Checks:
    def __init__(self) -> None:
        self._good: list[tuple[Check, list[tuple[str, str]]]] = []  # oldest first
        self.failed: dict[str, Check] = {}

    def __bool__(self) -> bool:
        return bool(self._good or self.failed)

    def note(self, events: Sequence[Event], sequence: int) -> None:
        """Take in the events of one commit, in which a later one overrules an earlier."""
        for number, event in enumerate(events):
            time = times.to_seconds(event.time)
            if event.checked:
                commit = min(event.as_of or sequence, sequence)
                good = Check(commit, None, time), event.checked
                insort(self._good, good, key=lambda item: (item[0].commit, item[0].time))
            for key, condition in event.failed.items():
                if not any(is_in(later.checked, key) for later in events[number + 1 :]):
                    check = Check(sequence, condition, time)
                    self.failed[key] = max(check, self.failed.get(key, check))

    def last(self, version_id: str, since: int = 0) -> Check | None:
        """Return a version's newest check, unless that is from before a commit."""
        failure = self.failed.get(version_id)
        floor = max(since, failure.commit + 1) if failure else since
        for check, ranges in reversed(self._good):
            if check.commit < floor:
                break
            if is_in(ranges, version_id):
                return check
        return failure

    def applied_to(self, entry: Entry) -> Entry:
        # A tombstone keeps the condition that its bytes were last found in.
        check = (
            self.failed.get(entry.version_id)
            if entry.removed
            else self.last(entry.version_id, entry.checked_in)
        )
        if check is None or rank_of_check(*check) <= last_check(entry):
            return entry
        return replace(
            entry, checked=check.time, checked_in=check.commit, condition=check.condition
        )
