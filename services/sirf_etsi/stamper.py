"""The thread that has new objects time-stamped, many under one token.

It keeps nothing that the container does not have: after a start it finds what is left to do.
"""

from __future__ import annotations

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from sirf_core import Finding, OpenContainer
from sirf_core.errors import Damaged, SirfError
from sirf_etsi import digest_lists
from sirf_etsi.digest_lists import Unstamped
from sirf_etsi.holdings import Holding
from sirf_etsi.logs import log
from sirf_etsi.protocol.results import Failure
from sirf_service.vault import Vault

_LONGEST_PAUSE = 60.0
_PATIENCE = 8.0
"""How long a retrieval waits for evidence, and a stop for the last stamp."""
_MOST_WAITING = 16
"""Each has a thread, and a silent authority must not leave none for preserving."""


class Stamper:
    def __init__(self, vault: Vault, tsa: str, every: float) -> None:
        self._vault, self._tsa, self._every = vault, tsa, every
        self._changed = threading.Condition()
        self._lists: set[tuple[str, str]] = set()
        self._has_work, self._is_stopping = True, False
        self._begun = self._ended = self._waiting = 0
        self._last, self._pause, self._trouble = float("-inf"), every, ""
        """``_last`` is when a round last began or ended."""
        self._damaged: set[str] = set()
        self._thread = threading.Thread(target=self._run, name="stamper", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._is_stopping = True
            self._changed.notify_all()
        self._thread.join(_PATIENCE)

    def wake(self, digest_list: Holding | None = None) -> None:
        """Have what has been committed stamped soon."""
        with self._changed:
            if digest_list:
                self._lists.add((digest_list.user, digest_list.poid))
            if not self._has_work:
                self._has_work = True
                self._changed.notify_all()

    def await_round(self, digest_list: Holding | None = None) -> None:
        """Wait a few seconds at most, for a try at stamping all that is committed now."""
        self.wake(digest_list)
        with self._changed:
            self._pause = self._every  # since someone wants it, an outage is tried again early
            self._changed.notify_all()
            is_stuck = self._begun > self._ended and time.monotonic() > self._last + _PATIENCE
            if not is_stuck and self._time_left() < _PATIENCE and self._waiting < _MOST_WAITING:
                self._waiting, wanted = self._waiting + 1, self._begun + 1
                self._changed.wait_for(lambda: self._ended >= wanted, _PATIENCE)
                self._waiting -= 1

    def _time_left(self) -> float:
        return self._last + self._pause - time.monotonic()

    def _run(self) -> None:
        is_last = False
        while not is_last:
            with self._changed:
                self._changed.wait_for(lambda: self._has_work or self._is_stopping)
                while not self._is_stopping and (left := self._time_left()) > 0:
                    self._changed.wait(left)
                if not self._has_work:
                    return
                lists, self._lists, self._last = self._lists, set(), time.monotonic()
                self._has_work, self._begun, is_last = False, self._begun + 1, self._is_stopping
            trouble = self._round(lists)
            with self._changed:
                self._last = time.monotonic()
                if trouble:
                    self._has_work, self._lists = True, self._lists | lists
                longer = max(min(2 * self._pause, _LONGEST_PAUSE), self._every)
                self._pause, self._ended = longer if trouble else self._every, self._begun
                self._changed.notify_all()
            if trouble != self._trouble:
                log.warning("%s", trouble or "time-stamping works again")
            self._trouble = trouble

    def _round(self, lists: set[tuple[str, str]]) -> str:
        """Return what went wrong, if anything. One step's failure does not stop the others."""
        waiting: dict[str, list[Unstamped]] = defaultdict(list)
        troubles = [self._try(partial(_collect, place, waiting)) for place in lists]
        for some in waiting.values():
            troubles.append(self._try(partial(digest_lists.stamp, lists=some, tsa=self._tsa)))
        troubles.append(self._try(self._stamp))
        return next(filter(None, troubles), "")

    def _stamp(self, box: OpenContainer) -> None:
        """Rounds come every few seconds, so each piece of damage is told of once."""
        findings: list[Finding] = []
        try:
            box.stamp(self._tsa, findings)
        finally:
            for finding in findings:
                if finding.name not in self._damaged:
                    log_damage(finding)
            self._damaged = {finding.name for finding in findings}

    def _try(self, step: Callable[[OpenContainer], object]) -> str:
        try:
            step(self._vault.box())
        except SirfError as error:
            return f"new objects have no evidence yet, and stamping will be tried again: {error}"
        except Exception as error:  # or else nothing would ever be stamped again
            log.exception("stamping failed")
            return f"stamping failed, and will be tried again: {error!r}"
        return ""


def log_damage(finding: Finding) -> None:
    message = "%s is %s, so evidence may prove too late a time; sirf repair mends it from a copy"
    log.error(message, finding.name, finding.status)


def _collect(
    place: tuple[str, str], waiting: dict[str, list[Unstamped]], box: OpenContainer
) -> None:
    try:
        for item in digest_lists.unstamped(box, Holding.find(box, *place)):
            waiting[item.digests.algorithm].append(item)
    except (Failure, Damaged) as error:  # it is tried again when its owner asks for it
        log.warning("the digest list %s cannot be stamped: %s", "/".join(place), error)
