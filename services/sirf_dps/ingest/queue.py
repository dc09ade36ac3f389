"""Taking finished uploads and seeing each through to its report, one at a time."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import msgspec

from sirf_core.errors import SirfError
from sirf_dps import durable
from sirf_dps.holdings import Aip
from sirf_dps.homes import Homes
from sirf_dps.ingest.expiry import expire
from sirf_dps.ingest.findings import Postponed
from sirf_dps.ingest.jobs import Job
from sirf_dps.ingest.judge import Judge
from sirf_dps.ingest.turns import Turn
from sirf_dps.text import readable
from sirf_dps.uploads import Arrival, Uploads

log = logging.getLogger("sirf.dps")

_LOOK_EVERY, _EXPIRE_EVERY = 0.25, 3600.0


class Queue:
    """A SIP that cannot be judged or stored now is kept and tried again, without end."""

    def __init__(
        self, homes: Homes, uploads: Uploads, judge: Judge, on_accepted: Callable[[Aip], None]
    ) -> None:
        self._homes, self._uploads, self._judge = homes, uploads, judge
        self._on_accepted = on_accepted
        self._troubles: dict[str, str] = {}
        self._line: list[Turn] = []
        self._line += sorted(self._left_over(), key=lambda turn: turn.transfer.place)

    def run(self) -> None:
        """Work until the judge's ``stop`` is set. No error ends this."""
        rules, expiry = self._judge.rules, 0.0
        while not self._judge.stop.is_set():
            if time.monotonic() >= expiry:
                with self._surviving("old reports cannot be cleared away"):
                    expire(self._homes, rules)
                pause = min(_EXPIRE_EVERY, rules.keep_reports / 2, rules.keep_rejected / 2)
                expiry = time.monotonic() + pause
            self.work()
            self._judge.stop.wait(min(_LOOK_EVERY, rules.settle_time / 2))

    def work(self) -> None:
        """Take what has been sent, and try once every SIP that is due."""
        self._take_arrivals()
        for turn in list(self._line):
            if turn.is_due and not self._judge.stop.is_set():
                self._try(turn)

    def _take_arrivals(self) -> None:
        """Put them in line as they came, whoever sent them, since users may share a contract."""
        users: list[str] = []
        arrivals: list[Arrival] = []
        now, failed = time.monotonic(), set()
        with self._surviving("no SIP can be taken"):
            users = list(self._judge.accounts.current())
        for user in users:
            with self._surviving(f"the SIPs of {user} cannot be listed"):
                arrivals += self._uploads.arrivals(user, now)
        for arrival in sorted(arrivals):
            if (user := arrival.user) not in failed:
                failed.add(user)
                with self._surviving(f"a SIP of {user} cannot be taken"):
                    self._uploads.hand_over(arrival, partial(self._take, user))
                    failed.remove(user)

    def _left_over(self) -> Iterator[Turn]:
        for job in map(Job, self._homes.private("ingest").iterdir()):
            try:
                if job.is_empty:
                    durable.remove(job.folder)
                else:
                    yield Turn(job, self._line)
            except (OSError, msgspec.DecodeError) as error:
                if job.is_decided:  # the folder was being removed
                    job.deliver(self._homes)
                else:
                    log.error("%s is left as it is, since it cannot be read: %s", job.folder, error)

    def _take(self, user: str, upload: Path) -> None:
        place = self._line[-1].transfer.place + 1 if self._line else 1
        self._line.append(Turn(Job.take(self._homes, user, upload, place), self._line))

    def _try(self, turn: Turn) -> None:
        job, transfer = turn.job, turn.transfer
        try:
            if job.is_open and (aip := self._judge.decide(job, turn)):
                with self._surviving("a new AIP cannot be made known to the search"):
                    self._on_accepted(aip)
            if job.is_decided:
                job.deliver(self._homes)
            turn.end()
        except Exception as error:  # even a fault of our own must not lose or reject a SIP
            pause = turn.put_off()
            if not self._judge.stop.is_set():
                log.warning(
                    "%s from %s has no report yet: %s; it is kept in %s, and tried again in %d s",
                    *(transfer.name, transfer.user, _cause(error), job.folder, pause),
                )

    @contextmanager
    def _surviving(self, what: str) -> Iterator[None]:
        """Tell of a trouble once, for as long as it lasts."""
        try:
            yield
            self._troubles.pop(what, None)
        except Exception as error:
            if self._troubles.get(what) != type(error).__name__:
                log.warning("%s: %s", what, _cause(error))
            self._troubles[what] = type(error).__name__


def _cause(error: Exception) -> str:
    is_worded = isinstance(error, SirfError | Postponed | OSError)
    return readable(str(error) if is_worded else repr(error))
