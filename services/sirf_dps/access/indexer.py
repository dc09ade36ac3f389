"""Keeping the search index in step with the container and with the DIPs."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from sirf_core.errors import Conflict, Damaged, NotFound, Offline, Refused, SirfError
from sirf_dps import holdings
from sirf_dps.access.dips.shelf import Dip, Part, Shelf
from sirf_dps.access.documents import METS, parsed
from sirf_dps.access.search.clauses import Query
from sirf_dps.access.search.index import Index, IndexLost, Page, Totals
from sirf_dps.access.search.tables import Document, Package, Type
from sirf_dps.access.search.text import fields_of
from sirf_dps.holdings import Aip
from sirf_dps.text import date_of
from sirf_service.vault import Vault

log = logging.getLogger("sirf.dps")

T = TypeVar("T", Aip, Dip)

_HOUR = 3600
_VALUES_AT_ONCE = 20_000


def document(package: Package, mets: bytes) -> Document:
    """Return what the index keeps of a package. The dates of the METS header replace its own."""
    root = parsed(mets, f"the METS document of {package.id}")
    if (header := root.find(f"{METS}metsHdr")) is not None:
        package = package._replace(
            created=header.get("CREATEDATE", package.created), modified=header.get("LASTMODDATE")
        )
    return package, fields_of(root)


class Indexer:
    """Catches up by comparing ids, so it does not matter what was missed, or why."""

    def __init__(self, vault: Vault, shelf: Shelf, index: Index, stopping: threading.Event) -> None:
        self._vault, self._shelf, self._index, self._stopping = vault, shelf, index, stopping
        self._is_lost = False
        self._faults, self._faults_mended = 1, 0  # whatever came before the start counts as one
        self._next_comparison = 0.0
        self.wanted = threading.Event()
        """Is set when ``catch_up`` should not wait for its usual turn."""

    @property
    def is_behind(self) -> bool:
        return self._faults != self._faults_mended

    def add_aip(self, aip: Aip) -> None:
        with self._or_later():
            self._index.add([self._of_aip(aip)])

    def add_dip(self, dip: Dip) -> None:
        with self._or_later():
            self._index.add([self._of_dip(dip)])

    def remove_dip(self, dip: Dip) -> None:
        with self._or_later():
            self._index.remove(dip.id)

    def search(self, contract: str, query: Query, skip: int, limit: int, seconds: float) -> Page:
        with self._noting_loss():
            return self._index.search(contract, query, skip, limit, seconds)

    def totals(self, contract: str) -> Totals:
        """Return the sums over a contract's AIPs, from the container if the index is behind."""
        if not self.is_behind:
            with self._noting_loss():
                return self._index.totals(contract)
        sizes = [(aip.objects, aip.size) for aip in holdings.listing(self._vault.box(), contract)]
        return Totals(len(sizes), sum(n for n, _ in sizes), sum(size for _, size in sizes))

    def catch_up(self) -> None:
        """Compare the index with the DIPs, and once an hour or after a fault with the container."""
        faults = self._faults
        if self._is_lost:
            self._index.reset()
            self._is_lost = False
        with self._noting_loss():
            self._compare(Type.DIP, self._shelf.built(), self._of_dip)
            if self.is_behind or time.monotonic() > self._next_comparison:
                self._compare(Type.AIP, holdings.listing(self._vault.box()), self._of_aip)
                self._next_comparison = time.monotonic() + _HOUR
        if not self._stopping.is_set():
            self._faults_mended = faults

    def _compare(self, type: Type, there: Iterable[T], read: Callable[[T], Document]) -> None:
        """The index is read first, so that what is added meanwhile is never taken for gone."""
        unseen = self._index.known(type)
        batch: list[Document] = []
        values = 0
        for each in there:
            if self._stopping.is_set():
                return
            if not unseen.pop(each.id, False):
                batch.append(read(each))
                values += sum(map(len, batch[-1][1].values()))
                if values > _VALUES_AT_ONCE:
                    self._index.add(batch)
                    batch, values = [], 0
        self._index.add(batch)
        for gone in unseen:
            self._index.remove(gone)

    def _of_aip(self, aip: Aip) -> Document:
        """An AIP whose METS cannot be read is still listed, and is tried again every hour."""
        package = Package(aip.id, aip.contract, Type.AIP, aip.accepted, None, aip.objects, aip.size)
        try:
            return document(package, holdings.mets(self._vault.box(), aip))
        except Conflict:
            raise  # the container is gone or swapped, which says nothing of this AIP
        except (Damaged, NotFound, Offline, Refused) as error:
            log.warning("search finds the AIP %s only by its OBJID: %s", aip.id, error)
            return package._replace(whole=False), {"mets_OBJID": [aip.objid]}

    def _of_dip(self, dip: Dip) -> Document:
        package = Package(dip.id, dip.contract, Type.DIP, date_of(dip.ordered))
        try:
            return document(package, self._shelf.path(dip, Part.METS).read_bytes())
        except (Damaged, FileNotFoundError):
            return package._replace(whole=False), {"mets_OBJID": [dip.id]}

    @contextmanager
    def _noting_loss(self) -> Iterator[None]:
        try:
            yield
        except IndexLost as error:
            log.warning("%s; it is made anew", error)
            self._is_lost = True
            self._fall_behind()
            raise

    @contextmanager
    def _or_later(self) -> Iterator[None]:
        """Nothing that is preserved or delivered fails for the sake of the index."""
        try:
            with self._noting_loss():
                yield
        except Exception as error:
            expected = isinstance(error, SirfError)
            log.warning("the search index is behind: %s", error, exc_info=not expected)
            self._fall_behind()

    def _fall_behind(self) -> None:
        self._faults += 1
        self.wanted.set()
