"""The workers' half of a fixity check: hashing stored bytes, here or where they are."""

from __future__ import annotations

import time
from contextlib import closing
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import objects, pack_listing
from sirf_core.container.cold import Archived
from sirf_core.container.rereading import Rereader
from sirf_core.errors import Damaged, NotFound, Offline, Refused, Unreachable, Unsupported
from sirf_core.execution.progress import Meter
from sirf_core.execution.workers import Outcome
from sirf_core.model.entry import BULK, Entry
from sirf_core.results import Problem
from sirf_core.store import Store

Where = Literal["auto", "server", "client"]

Unit = tuple[Entry, list[Entry]]
"""An entry to hash. And those that a good digest of it vouches for: a pack's members, or the other
names of a file."""

READ = "read"
_GIVE_UP_AFTER = 2


class Method(Struct, frozen=True, kw_only=True):
    where: Where = "auto"
    add: tuple[str, ...] = ()
    """Further algorithms to compute for the entries that lack them."""
    only_first: bool = False
    """They are computed only for entries that have no digest at all."""
    deadline: float | None = None
    first: str | None = None
    """An entry that is checked even after the deadline, so that every job gets somewhere."""

    def has_time_for(self, entry: Entry) -> bool:
        return (
            time.time() <= (self.deadline or float("inf"))
            or entry.version_id == self.first
            or entry.role not in BULK
        )


class Checked(Outcome, kw_only=True):
    """``entries`` are those that gained a digest."""

    good: dict[str, str] = {}
    """The method that checked each good version."""
    bad: dict[str, str] = {}
    """The same for each damaged one."""
    transferred: int = 0
    agents: set[str] = set()
    fell_back: str | None = None
    readable: set[str] = set()
    """The damaged versions of which one replica is good."""

    def passed(self, entry: Entry, how: str, rereader: Rereader) -> None:
        """Note a good read, which leaves an object damaged if it took a second replica."""
        if self.met_a_bad_replica(entry, how, rereader):
            self.readable.add(entry.version_id)
        else:
            self.good[entry.version_id] = how

    def met_a_bad_replica(self, entry: Entry, how: str, rereader: Rereader) -> bool:
        if not rereader.bad_replicas:
            return False
        self.findings.append(rereader.bad_replicas.pop())
        self.bad[entry.version_id] = how
        return True


def unit_size(unit: Unit) -> int | None:
    return unit[0].size


def entries_in(units: list[Unit]) -> int:
    return sum(1 + len(members) for _, members in units)


def check_batch(store: Store, method: Method, units: list[Unit], meter: Meter) -> Checked:
    checked, failures = Checked(), 0
    everything = (entry for unit in units for entry in (unit[0], *unit[1]))
    with closing(objects.Fetcher(store, everything, fresh=True)) as fetcher:
        checker = _Checker(store, method, fetcher, meter, checked)
        for entry, members in units:
            if method.deadline and not method.has_time_for(entry):
                continue
            try:
                checker.check_unit(entry, members)
                failures = 0
            except Unreachable as error:
                problem = Problem("unchecked", str(error))
                checked.findings += map(
                    problem.finding,
                    members if entry.role == "pack" and members else [entry, *members],
                )
                if (failures := failures + 1) >= min(_GIVE_UP_AFTER, len(units)):
                    checked.error = error
                    break
        checked.transferred += fetcher.transferred
    return checked


class _Checker:
    def __init__(
        self, store: Store, method: Method, fetcher: objects.Fetcher, meter: Meter, out: Checked
    ) -> None:
        self._store, self._method, self._fetcher = store, method, fetcher
        self._advance, self._out = meter.advance, out
        self._remote_from = (
            None if method.where == "client" else store.capabilities.remote_hash_from
        )
        self._used = READ
        self._rereader = Rereader(store)

    def check_unit(self, entry: Entry, members: list[Entry]) -> None:
        out = self._out
        problem = self._check(entry, self._method.where)
        if problem is None:
            out.good.update((member.version_id, self._used) for member in members)
            return
        if isinstance(problem, Archived):
            out.offline.update((each.version_id, problem.cold) for each in (entry, *members))
        named = []
        if problem.status == "damaged":  # only the members' own digests say which of them are hurt
            for member in members:
                if found := self._check(member, "client"):
                    named.append(found.finding(member))
        else:
            named = list(map(problem.finding, members))
        out.findings += (
            named if named and entry.role == "pack" else [problem.finding(entry), *named]
        )

    def _check(self, entry: Entry, where: Where) -> Problem | None:
        algorithms = digests.usable(entry.digests)
        add = [n for n in self._method.add if n not in algorithms] if self._method.add else []
        accept = compare = objects.matching(entry)
        self._used = READ
        if add and entry.role == "content" and not (algorithms and self._method.only_first):
            algorithms += add

            def accept(size: int, found: dict[str, str]) -> None:
                compare(size, found)
                self._out.entries.append(replace(entry, size=size, digests=entry.digests | found))

        def read(again: bool) -> None:
            # Only a download makes a server set a bad replica aside.
            how: Where = "client" if again and where == "auto" else where
            if not algorithms:
                self._require_present(entry)
            elif not self._checked_remotely(entry, algorithms, accept, how):
                source = self._fetcher.open(entry, again)
                objects.check(source, entry.size, algorithms, accept, self._advance)

        try:
            self._rereader.insist(entry, read)
            if entry.role == "pack":
                _require_clear(entry)
            if not digests.usable(entry.digests):
                now = "; it has one now" if algorithms else ""
                raise Problem("unchecked", f"it had no digest to check against{now}")
        except Problem as problem:
            if problem.status == "damaged":
                self._out.bad[entry.version_id] = self._used
            self._out.met_a_bad_replica(entry, self._used, self._rereader)
            return problem
        self._out.passed(entry, self._used, self._rereader)
        return None

    def _require_present(self, entry: Entry) -> None:
        try:
            self._store.stat(entry.key)
        except (NotFound, Damaged, Refused) as error:
            raise objects.problem_for(error, entry.key) from error

    def _checked_remotely(
        self, entry: Entry, algorithms: list[str], accept: objects.Accept, where: Where
    ) -> bool:
        if self._remote_from is None or where == "client":
            return False
        if where == "auto" and (entry.size or 0) < self._remote_from:
            return False
        is_own = entry.role not in ("content", "pack") and entry.original is None
        if is_own and (entry.size or 0) < self._remote_from:
            return False
        # These are not in hashlib, and a stronger digest makes them needless.
        asked = [
            n for n in algorithms if not n.startswith(("xxh", "crc")) or n not in entry.digests
        ]
        asked = asked if set(asked) & set(entry.digests) else algorithms
        try:
            if entry.offset is not None:
                raise Unsupported("one member of a pack cannot be hashed where it is stored")
            answer = self._store.hash(entry.key, asked)
            if not answer.digests.keys() >= set(asked):
                raise Unreachable("the reply lacks a digest that was asked for")
        except (NotFound, Damaged, Offline) as error:
            raise objects.problem_for(error, entry.key) from error
        except (Refused, Unreachable) as error:
            if where == "server":
                raise Problem("unchecked", str(error)) from error
            if entry.offset is None:
                self._out.fell_back = str(error)
            return False
        self._used = answer.method
        self._out.transferred += answer.transferred
        self._out.agents.add(answer.agent)
        self._advance(answer.size)
        accept(answer.size, {name: answer.digests[name] for name in asked})
        return True


def _require_clear(pack: Entry) -> None:
    """Raise what ``recover`` has left in doubt about a pack, and no digest can settle."""
    stays_damaged = pack.damage and not pack.digests
    if pack_listing.is_unread(pack):
        detail = f"{pack_listing.MAY_HOLD_MORE}; {pack_listing.WAY_OUT}"
        raise Problem("damaged" if stays_damaged else "unchecked", detail)
    if stays_damaged:
        raise Problem("damaged", "it was found damaged when its digest was lost")
