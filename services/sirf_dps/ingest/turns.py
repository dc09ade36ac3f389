"""The order in which SIPs are judged, when some of them have to wait."""

from __future__ import annotations

import time
from collections.abc import Callable

from sirf_dps.ingest.findings import Postponed
from sirf_dps.ingest.jobs import Job

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 600.0


class Turn:
    """A job's place in the line. A SIP with a trouble of its own holds up only later ones with
    its OBJID, so that an update never overtakes what it updates."""

    def __init__(self, job: Job, line: list[Turn]) -> None:
        self.job, self.transfer, self._line = job, job.transfer(), line
        self._due, self._pause = 0.0, _FIRST_PAUSE
        self.package: tuple[str, str] | None = None
        """Its contract and OBJID, once they have been read."""

    @property
    def is_due(self) -> bool:
        return self._due <= time.monotonic()

    def claim(self, contract: str, objid: str, may_be: Callable[[Turn, str, str], bool]) -> None:
        """Raise ``Postponed`` if an earlier SIP, whoever sent it, may have the same OBJID."""
        self.package = contract, objid
        for earlier in self._line[: self._line.index(self)]:
            if earlier.job.is_open and may_be(earlier, contract, objid):
                name, user = earlier.transfer.name, earlier.transfer.user
                raise Postponed(f"{name} from {user} was sent before it, and must go first")

    def put_off(self) -> float:
        """Return the seconds until it is due again."""
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        self._due = time.monotonic() + pause
        return pause

    def end(self) -> None:
        self._line.remove(self)
        for other in self._line:
            if other.package and other.package == self.package:
                other._due = 0
