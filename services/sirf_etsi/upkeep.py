"""The thread for work that goes through all that is stored, and that no call should wait for."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from itertools import count

from sirf_core import OpenContainer
from sirf_core.errors import SirfError
from sirf_etsi import digest_lists
from sirf_etsi.holdings import Holding, holdings
from sirf_etsi.logs import log
from sirf_etsi.profiles import DIGESTS
from sirf_etsi.stamper import Stamper
from sirf_service.vault import Vault

_MINUTE = 60.0
_MINUTES_A_DAY = 24 * 60


class Upkeep:
    def __init__(self, vault: Vault, stamper: Stamper) -> None:
        self._vault, self._stamper, self._stop = vault, stamper, threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="upkeep", daemon=True).start()

    def stop(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        for minute in count():
            try:
                box = self._vault.box()
                if minute % _MINUTES_A_DAY == 0:
                    digest_lists.expire(box, list(self._overdue_lists(box)))
                box.history([])  # which reads the new records, so that a trace need not
            except SirfError as error:
                if not self._stop.is_set():
                    log.warning("%s", error)
            if self._stop.wait(_MINUTE):
                return

    def _overdue_lists(self, box: OpenContainer) -> Iterator[Holding]:
        """Yield the digest lists that are due to go, and hand the stamper those it has missed."""
        for holding in holdings(box):
            if holding.profile != DIGESTS:
                continue
            if digest_lists.lacks_records(holding):
                self._stamper.wake(holding)
            elif digest_lists.is_overdue(holding):
                yield holding
