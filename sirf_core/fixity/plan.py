"""Which stored objects one run of ``verify`` takes, and in what order."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.versions import Selection
from sirf_core.fixity.budget import Budget
from sirf_core.fixity.hashing import Unit
from sirf_core.fixity.health import turns_in_aid
from sirf_core.model import names as naming

_FEW_OWN, _FEW_OWN_BYTES = 256, 1 << 20


class CheckPlan:
    """A unit is one stored object, by version identifier. A pack stands for its members.

    The container's own objects are outside any budget, because the catalog can be held against
    its records only if all are read. Where they are many, they take their turn together.
    """

    def __init__(self, container: Container, names: Sequence[str], *, singly: bool) -> None:
        """``singly`` makes each member of a pack a unit of its own."""
        self._container = container
        self.entries = entries = EntryMap(container.contents)
        self.members: dict[str, list[str]] = {}
        self.stored: list[str] = []
        """Every entry that has bytes."""
        self.hurt: set[str] = set()
        """Those that were known to be damaged or missing."""
        self.lost: set[str] = set()
        """Those that have been written off. They are read in case they are good after all."""
        self.in_turn: list[str] = []
        """The units that a budget has let in, oldest check first."""
        self.waiting: list[str] = []
        self.own: list[str] = []
        """The container's own objects, until they are let in."""
        self._own_turn: int | None = None
        self._singly = singly or bool(names)
        chosen: set[str] | None = None
        if names:
            selection = Selection(container, names)
            selection.require_all()
            chosen = {entry.version_id for versions in selection for entry in versions}
        for entry in entries:
            if not entry.has_bytes:
                continue
            self.stored.append(entry.version_id)
            if entry.condition:
                (self.lost if entry.is_lost else self.hurt).add(entry.version_id)
            if chosen is not None and entry.version_id not in chosen:
                continue
            if entry.offset is not None and not self._singly and self._is_stored(entry.key):
                self.members.setdefault(entry.key, []).append(entry.version_id)
            elif entry.role in ("content", "pack"):
                self.waiting.append(entry.version_id)
            else:
                self.own.append(entry.version_id)
        self.stored.sort()
        self.chosen = chosen
        """The versions that were asked for by name, if any were."""

    def _is_stored(self, version_id: str) -> bool:
        entry = self.entries.get(version_id)
        return entry is not None and entry.has_bytes and not entry.is_lost

    def first_round(self, budget: Budget | None, *, own_may_wait: bool) -> list[str]:
        if budget is None:
            units, self.waiting = self.waiting, []
            return self._in_order(self._let_in_own() + units)
        # What is written off gets no new check, so it would come first for ever.
        self.waiting = [key for key in self.waiting if key not in self.lost]
        self._sort_by_age()
        units = self._let_in(budget)
        if own_may_wait and units and not self._own_are_few():
            turns = (self.entries[key].checked_in for key in self.own if key not in self.lost)
            self._own_turn = max(min(turns, default=0), 2)  # commit 1 only makes the container
        if budget.seconds is not None:  # it may end anywhere, so the oldest must come first
            return units or self.own_round(())
        return self._in_order(self._own_if_due(units) + units)

    def _own_are_few(self) -> bool:
        return len(self.own) <= _FEW_OWN and sum(map(self.size_of, self.own)) <= _FEW_OWN_BYTES

    def own_round(self, reached: Iterable[str]) -> list[str]:
        """Return the own objects that are still to be checked, once these units have been."""
        return self._in_order(self._own_if_due(reached))

    def _own_if_due(self, reached: Iterable[str]) -> list[str]:
        """Their turn has come when a budget reaches an object that was checked after them."""
        turn = self._own_turn
        if turn is None or any(self.entries[key].checked_in > turn for key in reached):
            return self._let_in_own()
        return []

    def _let_in_own(self) -> list[str]:
        own, self.own = self.own, []
        return own

    def make_up_for(self, unchecked: Iterable[str]) -> list[str]:
        """Return further units in place of some that could not be checked.

        Those stay the oldest, and would otherwise use up every run's budget.
        """
        refund = sum(max(self.size_of(key), 1) for key in unchecked)
        return self._in_order(self._let_in(Budget(size=refund))) if refund else []

    def _let_in(self, budget: Budget) -> list[str]:
        units = self.waiting[: budget.covers(self.waiting, self.size_of)]
        del self.waiting[: len(units)]
        self.in_turn += units
        return units

    def _sort_by_age(self) -> None:
        elsewhere = turns_in_aid(self._container)

        def last_turn(key: str) -> tuple[tuple[int, int, str], str]:
            entry = self.entries[key]
            # Only checks of format 1 have no commit, and go by their dates until their next turn.
            own = entry.checked_in, 0, "" if entry.checked_in else entry.checked or ""
            commit, turn, time = elsewhere.get(naming.readable(key), own)
            return max(own, (commit, turn, time if turn == 1 else "")), key

        self.waiting.sort(key=last_turn)

    def _in_order(self, units: list[str]) -> list[str]:
        store = self._container.store
        if store.capabilities.sequential or self._singly:
            return in_reading_order(store, self.entries, units)
        return units

    def size_of(self, key: str) -> int:
        return self.entries[key].size or 0

    def parts(self, units: Iterable[str]) -> list[str]:
        """Return the entries that these units stand for."""
        return [part for key in units for part in self.members.get(key, [key])]

    def unit(self, key: str) -> Unit:
        if key not in self.members:
            return self.entries[key], []
        members = map(self.entries.__getitem__, self.members[key])
        return self.entries[key], sorted(members, key=lambda member: member.offset or 0)
