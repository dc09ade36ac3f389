"""Whose turn it is, where a budget checks ciphertext and no entry says when it was last checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile

from sirf_core.budget import Budget
from sirf_core.container import layout
from sirf_core.container.checks import Sighting
from sirf_core.container.entry_map import EntryMap


class Ring:
    """Goes round stored objects in the order of their keys. What is stored after a round has
    begun waits for the next, so a round ends however fast the container grows.

    Its place is kept as a sighting with no condition: the key that was checked last, followed by a
    space, with the newest number among the sums when the round began.
    """

    def __init__(self, entries: EntryMap, since: Sequence[int], known: Mapping[str, Sighting]):
        """``since`` has, for each of the entries, the number of its oldest sum."""
        self._entries, self._since = entries, since
        places = ((key[:-1], seen.after) for key, seen in known.items() if not seen.condition)
        self._last, self._begun = next(places, ("", 0))
        self._taken: list[int] = []
        self._due = 0

    def _rank(self, number: int) -> str:
        """The catalog is always new, so it opens each round."""
        return "" if (key := self._entries.ids.at(number)) in layout.CATALOGS else key

    def take(self, budget: Budget) -> Sequence[int]:
        """Return the numbers of the entries that the budget covers, in their turn."""
        due, later = list[int](), list[int]()
        for number, since in enumerate(self._since):
            if not (rank := self._rank(number)):
                later.insert(0, number)
            else:
                (due if since <= self._begun and rank > self._last else later).append(number)
        order, self._due = due + later, len(due)
        self._taken = order[: budget.covers(order, lambda n: self._entries.at(n).size or 0)]
        return self._taken

    def place_after(self, is_done: Callable[[str], bool]) -> dict[str, Sighting]:
        """Return the place for the next run, or nothing if this one has not moved it."""
        done = list(takewhile(lambda n: is_done(self._entries.ids.at(n)), self._taken))
        begun = self._begun if len(done) <= self._due else max(self._since)
        return {f"{self._rank(done[-1])} ": Sighting(begun, None)} if done else {}
