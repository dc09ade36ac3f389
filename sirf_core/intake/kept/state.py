"""Keeping an open container current with its store, and its stored catalog not far behind."""

from __future__ import annotations

import threading
from contextlib import closing

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.opening import open_container, require_same
from sirf_core.container.writer import Writer
from sirf_core.errors import Full, SirfError
from sirf_core.fixity import health
from sirf_core.intake.kept.contents import KeptContents
from sirf_core.intake.kept.watch import LogWatch
from sirf_core.results import Finding
from sirf_core.store import Store

_LAG = 1000
"""The catalog may lack so many records, and beyond that up to a share of all entries."""
_SHARE = 0.2


class KeptState:
    """``guard`` is held for every call, and whenever ``container`` is read or changed."""

    def __init__(self, store: Store) -> None:
        self.store, self.guard = store, threading.RLock()
        self.is_writing = self._owes_catalog = False
        self._begun_at = ""
        self._watch = LogWatch(store)
        self._open()

    def _open(self) -> None:
        container = open_container(self.store)
        with closing(container.contents):
            container.require_sound()
            health.consult_aid(container)
            self._lacking = container.contents.changed
            self.contents = container.contents = KeptContents(container.contents)
        container.marks, container.recovered = {}, False
        self.container: Container = container
        self._size, self._is_doubtful = self.contents.size, False

    def catch_up(self) -> None:
        """Apply what others have committed. After damage or a recovery, begin again."""
        container, locks = self.container, self.store.capabilities.locks
        if locks and self.is_writing:
            return
        if not self._watch.is_unchanged():
            require_same(container)
            container.catch_up()
        lost = container.unreadable if locks else container.lost
        if not self.is_writing and (lost or container.recovered or self._is_doubtful):
            health.tell_aid(container)
            self._open()
            container.close()

    def notice(self, finding: Finding) -> None:
        """Keep the damage that a reader has met. This takes the guard itself."""
        with self.guard:
            self.container.notice([finding])
            health.tell_of_reading(self.container, opened_as="")

    def begin_turn(self, *, alone: bool) -> None:
        """Call it with the store locked, and before a lease is taken."""
        self.catch_up()
        self._begun_at = self.container.mark
        if not self.store.capabilities.locks:
            # The lease of a writer that died is the only excuse for a catalog that it tore. A
            # writer clears such leases away if its catalog is not behind, and always if alone.
            self.container.behind = True
            self._owes_catalog = alone and any(self.store.list(layout.WORK))

    def end_turn(self, writer: Writer) -> None:
        """Make the writer's work durable, while the store is still locked."""
        writer.deferring = True
        if self.container.mark != self._begun_at or not writer.is_durable:
            writer.finish()
        if writer.failed:
            return
        self._watch.note(self.container.next_commit)
        is_due = self._owes_catalog
        if len(self.container.unwritten) >= _LAG:
            self._forget_old_records(writer)
            # Writing it costs more as it grows, so it is written more rarely in the same measure.
            size = self.contents.size
            is_due |= self._lacking + size - self._size >= _SHARE * size
        if is_due:
            self._lacking, self._size = 0, self.contents.size
            try:
                self._write_catalog(writer)
            except SirfError:
                writer.failed |= self._owes_catalog  # which leaves our own lease as the excuse
                raise

    def _forget_old_records(self, writer: Writer) -> None:
        """Name only the newest, as a catalog does, so that a server is asked only for those."""
        container = self.container
        in_company = writer.lease is not None and writer.lease.has_company()
        if writer.lease:
            container.catch_up()
        container.description = Description(
            container.description.for_catalog(in_company=in_company)
        )
        container.unwritten = {}

    def _write_catalog(self, writer: Writer) -> None:
        """It is made from the stored one, as any command would, so that damage there shows."""
        with closing(open_container(self.store)) as stored:
            stored.catch_up(self.container.description.last_commits)  # a listing may lag
            self._is_doubtful = bool(stored.faults)
            stored.require_sound()
            other = Writer(stored, writer.lease)
            try:
                other.finish()
            except SirfError as error:
                # Lack of room harms nothing, except on a server that overwrites in place.
                writer.failed = other.failed and bool(writer.lease or not isinstance(error, Full))
                raise
            health.tell_aid(stored)
