"""Objects that are offline: asking for their restore, waiting for it, and saying what is left."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import NamedTuple

from msgspec.structs import replace

from sirf_core.container import layout
from sirf_core.errors import Damaged, NotFound, Offline, Refused, Restoring, SirfError
from sirf_core.results import Finding, Problem, Result
from sirf_core.store import Store
from sirf_core.units import count

TIERS = ("bulk", "standard", "expedited")
DAYS = 7
_LONGEST_PAUSE = 600
_OFFLINE = "offline: it must be restored before it can be read"
_RESTORING = "offline: it is being restored"


class Cold(NamedTuple):
    """A stored object that is offline."""

    key: str
    under_way: bool
    """It is being restored."""

    @classmethod
    def of(cls, key: str, error: Offline) -> Cold:
        return cls(key, isinstance(error, Restoring))


class Archived(Problem):
    """The object must be restored before it can be read."""

    def __init__(self, cold: Cold) -> None:
        super().__init__("unchecked", _RESTORING if cold.under_way else _OFFLINE)
        self.args, self.cold = (cold,), cold


class Restorer:
    """Asks for a restore only if it is given a ``tier``, and at most once for each object."""

    def __init__(self, tier: str | None = None, days: int = DAYS, wait: bool = False) -> None:
        if tier is not None and tier.lower() not in TIERS:
            raise Refused(f"'{tier}' is not a tier of restore; give one of {', '.join(TIERS)}")
        if days < 1:
            raise Refused("a restore must last at least one day")
        self.tier, self._days, self.waits = tier and tier.lower(), days, wait
        self._left: dict[tuple[str, str], bool] = {}
        """By location and key, what is still offline, and whether it is being restored."""
        self._dealt_with: set[tuple[str, str]] = set()
        self._refusals: list[str] = []

    @property
    def is_wanted(self) -> bool:
        return bool(self.tier) or self.waits

    def bring(self, store: Store, objects: Iterable[Cold]) -> set[str]:
        """Ask and wait as far as is wanted. Return the keys that are worth reading again."""
        new = {}
        for key, under_way in objects:
            self._left[store.location, key] = under_way
            if (store.location, key) not in self._dealt_with:
                new[key] = under_way
        self._dealt_with.update((store.location, key) for key in new)
        coming = [key for key, under_way in new.items() if under_way or self._ask(store, key)]
        self._left.update({(store.location, key): True for key in coming})
        return self._await(store, coming) if self.waits and coming else set()

    def settle(
        self, store: Store, offline: Mapping[str, Cold], findings: list[Finding]
    ) -> list[str]:
        """``bring`` these versions. Return those to read again, and take their findings out."""
        if not offline:
            return []
        readable, kept = self.bring(store, offline.values()), []
        for finding in findings:
            cold = None if finding.condition else offline.get(finding.version_id or "")
            if cold is None or cold.key not in readable:
                is_coming = cold and self.is_restoring(store, cold.key)
                kept.append(replace(finding, detail=_RESTORING) if is_coming else finding)
        findings[:] = kept
        return [version_id for version_id, cold in offline.items() if cold.key in readable]

    def bring_if_offline(self, store: Store, keys: Iterable[str]) -> set[str]:
        """Like ``bring``, for objects that nobody has tried to read yet."""
        return self.bring(store, filter(None, (_look_at(store, key) for key in keys)))

    def bring_own_account(self, store: Store) -> bool:
        """Bring what it takes to open a container. Say whether it is worth trying again."""
        keys = (layout.MAGIC, *layout.CATALOGS, *layout.list_records(store))
        return bool(self.bring_if_offline(store, keys))

    def is_restoring(self, store: Store, key: str) -> bool:
        return self._left.get((store.location, key), False)

    def _ask(self, store: Store, key: str) -> bool:
        if self.tier is None:
            return False
        try:
            store.restore(key, tier=self.tier, days=self._days)
        except SirfError as error:
            self._refusals.append(str(error))
            return False
        return True

    def _await(self, store: Store, keys: list[str]) -> set[str]:
        readable, pause = set(), 1
        for number, key in enumerate(keys):
            while (cold := _look_at(store, key)) and cold.under_way:
                if pause == 1:
                    what = count(len(keys) - number, "stored object")
                    logging.getLogger("sirf").warning("waiting for %s to be restored", what)
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            if cold:  # its restore has expired already, or was dropped
                self._left[store.location, key] = False
            else:
                del self._left[store.location, key]
                readable.add(key)
        return readable

    @property
    def restoring(self) -> int:
        """How many stored objects are being restored."""
        return sum(self._left.values())

    def notes(self) -> list[str]:
        notes, idle = [], len(self._left) - self.restoring
        if self.restoring:
            notes.append(
                f"{count(self.restoring, 'stored object')} being restored; run the command again "
                "later, or with --wait"
            )
        if self._refusals:
            number = count(len(self._refusals), "restore")
            notes.append(f"{number} could not be asked for: {self._refusals[0]}")
        elif idle:
            notes.append(
                f"{count(idle, 'stored object')} offline; --restore TIER asks for a restore, "
                "which may cost money"
            )
        return notes

    def conclude(self, result: Result) -> int:
        """Note what is still offline, and return how much of that is being restored."""
        result.notes += self.notes()
        return self.restoring


def _look_at(store: Store, key: str) -> Cold | None:
    """Anything else that is wrong with an object is for its reader to find."""
    try:
        with closing(store.open(key, length=1, fresh=True)):
            return None
    except Offline as error:
        return Cold.of(key, error)
    except (NotFound, Damaged, Refused):
        return None
