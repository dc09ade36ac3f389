"""One bad read is no verdict: it may have met one bad replica, or been garbled on the way."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TypeVar

from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem, Result
from sirf_core.store import CHUNK, Store
from sirf_core.units import some_of

T = TypeVar("T")

_OF_A_SMALL_OBJECT = 12
_VERDICTS = ("damaged", "missing")


def rereads(store: Store, size: int | None = None) -> int:
    """Return how often to read an object again before it counts as damaged.

    A server that chooses replicas at random sets a bad one aside only after sending all of it. So
    a few reads settle a whole object, but what is read sparingly is left to chance.
    """
    abilities = store.capabilities
    if abilities.replicas > 1:
        is_small = size is not None and size <= CHUNK
        return max(abilities.replicas, _OF_A_SMALL_OBJECT if is_small else 0)
    return 0 if abilities.local or abilities.sequential else 1


class Rereader:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.bad_replicas: list[Finding] = []
        """The damage that was met in objects which are not known to be bad everywhere."""

    def insist(self, entry: Entry, read: Callable[[bool], T]) -> T:
        """Call ``read`` until it succeeds, or its ``Problem`` can be believed.

        It is told whether it is a repeat.
        """
        try:
            return read(False)
        except Problem as problem:
            if problem.status not in _VERDICTS:
                raise
            first = problem
        absences = int(first.status == "missing")
        for _ in range(rereads(self._store, 0 if entry.role == "pack" else entry.size)):
            try:
                outcome = read(True)
            except Problem as problem:
                if problem.status not in _VERDICTS:
                    self._doubt(entry, first, "it could not be read again")
                    raise
                if (absences := absences + (problem.status == "missing")) > 1:
                    break
            else:
                self._doubt(entry, first, "another read was good")
                return outcome
        raise first

    def _doubt(self, entry: Entry, problem: Problem, since: str) -> None:
        if problem.status != "damaged":
            return
        if self._store.capabilities.replicas > 1:
            detail = f"one replica is bad ({problem}), and {since}; sirf repair writes it again"
            self.bad_replicas.append(Finding(entry.name, entry.version_id, "damaged", detail))
        else:
            message = "%s: one read went wrong (%s), and %s; have the network and server examined"
            logging.getLogger("sirf").warning(message, entry.name, problem, since)


def note_bad_replicas(result: Result, place: str, findings: list[Finding]) -> None:
    if findings:
        names = some_of(sorted({finding.name for finding in findings}))
        result.notes.append(f"one replica of each is bad, so run sirf repair on {place}: {names}")
