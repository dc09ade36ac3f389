"""Keeping an open container current with its store, and its stored catalog not far behind."""

from __future__ import annotations

import threading
from contextlib import closing

from sirf_core.catalog.sealed import read_head
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.opening import first_line, open_container, require_same
from sirf_core.container.writer import Writer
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
        self.is_writing = False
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
        self._size = self.contents.size

    def catch_up(self) -> None:
        """Apply what others have committed. After a loss or a recovery, begin again."""
        container, locks = self.container, self.store.capabilities.locks
        if locks and self.is_writing:
            return
        if not self._watch.is_unchanged():
            require_same(container)
            container.catch_up()
        lost = container.unreadable if locks else container.lost
        if not self.is_writing and (lost or container.recovered):
            health.tell_aid(container)
            self._open()
            container.close()

    def notice(self, finding: Finding) -> None:
        """Keep the damage that a reader has met. This takes the guard itself."""
        with self.guard:
            self.container.notice([finding])
            health.tell_of_reading(self.container, opened_as="")

    def end_turn(self, writer: Writer) -> None:
        """Make the writer's work durable, while the store is still locked."""
        writer.deferring = True
        writer.finish()
        if writer.failed:
            return
        self._watch.note(self.container.next_commit)
        lacking = self._lacking + self.contents.size - self._size
        # Writing it costs more as it grows, so it is written more rarely in the same measure.
        if len(self.container.unwritten) >= _LAG and lacking >= _SHARE * self.contents.size:
            self._lacking, self._size = 0, self.contents.size
            self._write_catalog(writer)

    def _write_catalog(self, writer: Writer) -> None:
        """It is made from the stored one, as any command would, so that damage there shows."""
        container = self.container
        with closing(open_container(self.store)) as stored:
            stored.catch_up(container.description.last_commits)  # a listing may lag
            stored.require_sound()
            Writer(stored, writer.lease).finish()
            health.tell_aid(stored)
        container.unwritten = {}
        # The stored description names only the newest records, and ours would grow for ever.
        shorter = Description(read_head(first_line(self.store, container.magic.catalog_key)))
        if shorter.last_commits == container.description.last_commits:
            container.description = shorter
