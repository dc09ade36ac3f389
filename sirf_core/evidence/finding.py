"""Finding the stamps that may matter to a question, by their entries alone."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import accumulate
from operator import itemgetter
from typing import Protocol

from sirf_core.model.entry import Entry
from sirf_core.model.stamps import summary_of


class StampIndex(Protocol):
    """A stamp whose entry has no summary may be of any kind, and may list any version."""

    def is_empty(self) -> bool: ...

    def named(self, version_id: str) -> Entry | None: ...

    def starts(self, around: str | None = None) -> Iterable[Entry]:
        """Return the stamps that may begin a chain, or only those that may list a UUID."""

    def renewals(self) -> Iterable[Entry]:
        """Return the stamps that may renew others."""

    def damaged(self) -> Iterable[Entry]:
        """Return the stamps that have known damage, and are not written off."""


class StampList:
    """The index that a command makes for one visit, from all the entries of stamps."""

    def __init__(self, stamps: Iterable[Entry]) -> None:
        self._entries = {entry.version_id: entry for entry in stamps}
        self._unknown, self._renewals = list[Entry](), list[Entry]()
        self._spans: list[tuple[str, str, str]] = []
        for key, entry in self._entries.items():
            if (summary := summary_of(entry)) is None:
                self._unknown.append(entry)
            elif summary.kind == "renewal":
                self._renewals.append(entry)
            else:
                self._spans.append((summary.first, summary.last, key))
        self._spans.sort()
        self._reach = list(accumulate((last for _, last, _ in self._spans), max))

    def is_empty(self) -> bool:
        return not self._entries

    def named(self, version_id: str) -> Entry | None:
        return self._entries.get(version_id)

    def starts(self, around: str | None = None) -> list[Entry]:
        spans = self._spans
        if around is not None:
            end = bisect_right(spans, around, key=itemgetter(0))
            spans = [s for s in spans[bisect_left(self._reach, around) : end] if s[1] >= around]
        return [*self._unknown, *(self._entries[key] for _, _, key in spans)]

    def renewals(self) -> list[Entry]:
        return [*self._unknown, *self._renewals]

    def damaged(self) -> list[Entry]:
        return [entry for entry in self._entries.values() if entry.damage]
