"""What checks have found since a catalog was written. Commits order them, and no clock does."""

from __future__ import annotations

import heapq
from bisect import bisect_right
from collections.abc import Iterator, Sequence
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


class _Stretch(NamedTuple):
    """The identifiers from ``start`` up to, but without, ``end`` were found good."""

    start: str
    end: str
    check: Check


def _newest(stretches: Sequence[_Stretch]) -> Iterator[_Stretch]:
    """Yield stretches in order that do not overlap, each with the newest check that covers it."""
    ranks = {check: n for n, check in enumerate(sorted({s.check for s in stretches}, reverse=True))}
    waiting = sorted(stretches, key=lambda stretch: stretch.start, reverse=True)
    covering: list[tuple[int, _Stretch]] = []
    at = ""
    while waiting or covering:
        if not covering:
            at = waiting[-1].start
        while waiting and waiting[-1].start <= at:
            stretch = waiting.pop()
            heapq.heappush(covering, (ranks[stretch.check], stretch))
        newest = covering[0][1]
        if newest.end <= at:
            heapq.heappop(covering)
            continue
        end = min(newest.end, waiting[-1].start) if waiting else newest.end
        yield _Stretch(at, end, newest.check)
        at = end


class Checks:
    def __init__(self) -> None:
        self._good: list[_Stretch] = []
        self._starts: list[str] = []
        self._overlapping = False
        self.failed: dict[str, Check] = {}
        self.taken = 0
        """How many events have said anything."""

    def __bool__(self) -> bool:
        return bool(self._good or self.failed)

    def note(self, events: Sequence[Event], sequence: int) -> None:
        """Take in the events of one commit, in which a later one overrules an earlier."""
        for number, event in enumerate(events):
            time = times.to_seconds(event.time)
            self.taken += bool(event.checked or event.failed)
            if event.checked:
                commit = min(event.as_of or sequence, sequence)
                good = Check(commit, None, time)
                self._good += (_Stretch(first, last + "\0", good) for first, last in event.checked)
                self._overlapping = True
            for key, condition in event.failed.items():
                if not any(is_in(later.checked, key) for later in events[number + 1 :]):
                    check = Check(sequence, condition, time)
                    self.failed[key] = max(check, self.failed.get(key, check))

    def fingerprint(self) -> bytes:
        """Return what is the same for two sets of checks only if they have the same outcome."""
        self._settle()
        return repr((self._good, sorted(self.failed.items()))).encode(errors="backslashreplace")

    def _settle(self) -> None:
        if self._overlapping:
            self._good, self._overlapping = list(_newest(self._good)), False
            self._starts = [stretch.start for stretch in self._good]

    def last(self, version_id: str, since: int = 0) -> Check | None:
        """Return a version's newest check, unless that is from before a commit."""
        failure = self.failed.get(version_id)
        floor = max(since, failure.commit + 1) if failure else since
        self._settle()
        if index := bisect_right(self._starts, version_id):
            _, end, check = self._good[index - 1]
            if version_id < end and check.commit >= floor:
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
