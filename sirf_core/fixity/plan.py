"""Which stored objects one run of ``verify`` takes, and in what order."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from sirf_core.budget import Budget
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.sharing import is_same_file
from sirf_core.container.versions import Selection
from sirf_core.fixity.hashing import Unit
from sirf_core.fixity.health import turns_in_aid
from sirf_core.model import names as naming
from sirf_core.model.counts import is_own
from sirf_core.model.entry import BULK, Entry
from sirf_core.spill import Keys, Marks, numbers, ordered

_FEW_OWN, _FEW_OWN_BYTES = 256, 1 << 20
_Turn = tuple[int, int, str]


class CheckPlan:
    """A unit is one stored object, by its number in ``entries``. A pack stands for its members.

    The container's own objects are outside any budget, because the catalog can be held against
    its records only if all are read. Where they are many, they take their turn together.
    """

    def __init__(self, container: Container, names: Sequence[str], *, singly: bool) -> None:
        """``singly`` makes each member of a pack a unit of its own."""
        self._container = container
        self.entries = EntryMap(container.contents)
        self.members: dict[str, array[int]] = defaultdict(numbers)
        self._twins: dict[int, array[int]] = {}
        """By unit, the other names of a moved file."""
        self._later_names = numbers()
        self.records: list[str] = []
        """The commit records that are stored, this container's and others'."""
        self.hurt: set[str] = set()
        """The entries that were known to be damaged or missing."""
        self.lost: set[str] = set()
        """Those that have been written off. They are read in case they are good after all."""
        self.waiting = numbers()
        self.own = numbers()
        """The container's own objects, until they are let in."""
        self.not_files: set[int] = set()
        """Every own object and pack, so that good ones are counted without reading each entry."""
        self.chosen: Keys | None = None
        """The versions that were asked for by name, if any were."""
        self._sizes = array("d", [0]) * len(self.entries)
        self._own_turn: int | None = None
        self._singly = singly or bool(names)
        self._packs: dict[str, bool] = {}
        if names:
            selection = Selection(container, names)
            selection.require_all()
            self.chosen = Keys(entry.version_id for versions in selection for entry in versions)
        self._stored = numbers(number for _, number in ordered(self._sort_out(singly)))
        if self._later_names:
            self._join_twins()

    def _sort_out(self, singly: bool) -> Iterator[tuple[str, int]]:
        """Put each entry that has bytes where it belongs, and yield it."""
        for number, entry in self.entries.numbered():
            if not entry.has_bytes:
                continue
            key, self._sizes[number] = entry.version_id, entry.size or 0
            yield key, number
            if is_own(entry):
                self.not_files.add(number)
            if entry.condition:
                (self.lost if entry.is_lost else self.hurt).add(key)
            if self.chosen is not None and key not in self.chosen:
                continue
            if entry.offset is not None and not self._singly and self._vouches(entry.key):
                self.members[entry.key].append(number)
            elif entry.moved_from and not singly:
                self._later_names.append(number)
            elif entry.role in BULK:
                self.waiting.append(number)
            else:
                self.own.append(number)
                if layout.RECORD.fullmatch(key):
                    self.records.append(key)

    def _join_twins(self) -> None:
        """Have one reading serve all the names of a file, so that a tape need not turn back."""
        at = self.entries.at
        places = {at(number).place for number in self._later_names}
        first = {at(n).place: n for n in self.waiting if at(n).place in places}
        for number in self._later_names:
            entry = at(number)
            unit = first.setdefault(entry.place, number)
            is_vouched_for = entry.digests.items() <= at(unit).digests.items()
            if unit != number and is_vouched_for and is_same_file(entry, at(unit)):
                self._twins.setdefault(unit, numbers()).append(number)
            else:
                self.waiting.append(number)

    def _vouches(self, pack: str) -> bool:
        """Say whether a good digest of a pack shows that its members are good."""
        if pack not in self._packs:
            entry = self.entries.get(pack)
            # Recovery may have taken its digest from bytes that had rotted already.
            self._packs[pack] = bool(
                entry and entry.has_bytes and not entry.is_lost and entry.revision >= 0
            )
        return self._packs[pack]

    def leave_out_the_unsuspected(self) -> None:
        """Keep only the units with something that is known to be damaged, missing or lost."""
        key_at, known = self.entries.ids.at, self.hurt | self.lost

        def suspected(units: array[int]) -> array[int]:
            return numbers(
                n for n in units if not known.isdisjoint(map(key_at, (n, *self.parts(n))))
            )

        self.waiting, self.own = suspected(self.waiting), suspected(self.own)

    def first_round(self, budget: Budget | None, *, own_may_wait: bool) -> array[int]:
        """Under a budget of time, the unit whose check is oldest comes first."""
        if budget is None:
            units, self.waiting = self.waiting, numbers()
            return self._in_order(self._let_in_own() + units)
        self._sort_by_age()
        units = self._let_in(budget)
        if own_may_wait and units and not self._own_are_few():
            turns = (e.checked_in for e in map(self.entries.at, self.own) if not e.is_lost)
            self._own_turn = max(min(turns, default=0), 2)  # commit 1 only makes the container
        if budget.seconds is not None:  # it may end anywhere
            return units or self.own_round(())
        return self._in_order(self._own_if_due(units) + units)

    def _own_are_few(self) -> bool:
        return len(self.own) <= _FEW_OWN and sum(map(self.size_of, self.own)) <= _FEW_OWN_BYTES

    def own_round(self, reached: Iterable[int]) -> array[int]:
        """Return the own objects that are still to be checked, once these units have been."""
        return self._in_order(self._own_if_due(reached))

    def _own_if_due(self, reached: Iterable[int]) -> array[int]:
        """Their turn has come when a budget reaches an object that was checked after them."""
        turn = self._own_turn
        if turn is None or any(self.entries.at(number).checked_in > turn for number in reached):
            return self._let_in_own()
        return numbers()

    def _let_in_own(self) -> array[int]:
        own, self.own = self.own, numbers()
        return own

    def make_up_for(self, unchecked: Iterable[str]) -> array[int]:
        """Return further units in place of some that could not be checked.

        Those stay the oldest, and would otherwise use up every run's budget.
        """
        refund = sum(max(self.entries[key].size or 0, 1) for key in unchecked)
        return self._in_order(self._let_in(Budget(size=refund))) if refund else numbers()

    def _let_in(self, budget: Budget) -> array[int]:
        units = self.waiting[: budget.covers(self.waiting, self.size_of)]
        del self.waiting[: len(units)]
        return units

    def _sort_by_age(self) -> None:
        elsewhere = self._turns_in_aid()

        def last_turn(number: int, entry: Entry) -> _Turn:
            # Only checks of format 1 have no commit, and go by their dates until their next turn.
            own = entry.checked_in, 0, "" if entry.checked_in else entry.checked or ""
            return max(own, elsewhere.at(number)) if elsewhere.has(number) else own

        waiting = zip(self.waiting, map(self.entries.at, self.waiting), strict=True)
        # What is written off gets no new check, so it would come first for ever.
        rows = ((*last_turn(n, e), e.version_id, n) for n, e in waiting if not e.is_lost)
        self.waiting = numbers(row[-1] for row in ordered(rows))

    def _turns_in_aid(self) -> Marks[_Turn]:
        ids, turns = self.entries.ids, Marks[_Turn](self.entries.ids)
        respelled: dict[str, str] | None = None
        for key, commit, turn, time in turns_in_aid(self._container):
            if key not in ids:
                if respelled is None:
                    respelled = {
                        shown: own for own in ids if (shown := naming.readable(own)) != own
                    }
                key = respelled.get(key, key)
            if (number := ids.number(key)) is not None:
                turns.mark(number, (commit, turn, time if turn == 1 else ""))
        return turns

    def _in_order(self, units: array[int]) -> array[int]:
        store = self._container.store
        if store.capabilities.sequential or self._singly:
            return in_reading_order(store, self.entries, units)
        return units

    def size_of(self, number: int) -> int:
        return int(self._sizes[number])

    def parts(self, number: int) -> Sequence[int]:
        """Return the entries that a unit stands for."""
        return self.members.get(self.entries.ids.at(number)) or [
            number,
            *self._twins.get(number, ()),
        ]

    def unit(self, number: int) -> Unit:
        entry = self.entries.at(number)
        others = self.members.get(entry.version_id) or self._twins.get(number)
        if not others:
            return entry, []
        members = map(self.entries.at, others)
        return entry, sorted(members, key=lambda member: member.offset or 0)

    def ranges(self, chosen: Marks[str]) -> list[tuple[str, str]]:
        """Return the fewest ranges of identifiers that take in these stored objects alone."""
        found, key_at = [], self.entries.ids.at
        for inside, run in groupby(self._stored, chosen.has):
            if inside:
                some = numbers(run)
                found.append((key_at(some[0]), key_at(some[-1])))
        return found
