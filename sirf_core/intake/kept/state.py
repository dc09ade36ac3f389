"""Keeping an open container current with its store, and its stored catalog not far behind."""

from __future__ import annotations

import threading
from contextlib import closing

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.opening import find_magic, open_container, require_same
from sirf_core.container.writer import Writer
from sirf_core.errors import Conflict, Full, SirfError
from sirf_core.fixity import health
from sirf_core.intake.kept.contents import KeptContents
from sirf_core.intake.kept.watch import LogWatch, catalog_heads, catalog_looks
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Store

_LAG = 1000
"""The catalog may lack so many records, and beyond that up to a share of all entries."""
_SHARE = 0.2


class KeptState:
    """``guard`` is held for every call, and whenever ``container`` is read or changed."""

    def __init__(self, store: Store) -> None:
        self.store, self.guard = store, threading.RLock()
        self.is_writing = self._owes_catalog = self._wants_catalog = False
        self._begun_at = ""
        self._watch = LogWatch(store)
        self._open(find_magic(store)[0].catalog_key)

    def _open(self, catalog_key: str) -> None:
        looks = catalog_looks(self.store, catalog_key)  # first, so that no later change is missed
        container = open_container(self.store)
        with closing(container.contents):
            container.require_sound()
            health.consult_aid(container)
            self._lacking = container.contents.changed
            self.contents = container.contents = KeptContents(container.contents)
        container.marks, container.recovered = {}, False
        self.container: Container = container
        self._size, self._is_doubtful = self.contents.size, False
        self._catalog_looks, self._is_suspect = looks, False

    def _open_again(self) -> None:
        """If this raises, all stays as it was."""
        earlier = self.container
        self._open(earlier.magic.catalog_key)
        earlier.close()

    def catch_up(self, *, to_write: bool = False) -> None:
        """Apply what others have committed. After damage or a recovery, begin again."""
        container, locks = self.container, self.store.capabilities.locks
        if locks and self.is_writing:
            return
        if has_changed := not self._watch.is_unchanged():
            require_same(container)
            container.catch_up()
        if self.is_writing:
            return
        is_outrun = (has_changed or to_write) and not self._follow_catalog(to_write=to_write)
        lost = container.unreadable if locks else container.lost
        if lost or container.recovered or self._is_doubtful:
            health.tell_aid(container)
            self._open_again()
        elif is_outrun or (to_write and self._is_suspect):
            self._open_again()

    def _follow_catalog(self, *, to_write: bool) -> bool:
        """Say whether the stored catalog, if it has changed, gives no cause to begin again.

        Only it tells of a newest record that is lost. One that cannot be read stops no reader.
        """
        key = self.container.magic.catalog_key
        if (looks := catalog_looks(self.store, key)) == self._catalog_looks:
            return True
        if (heads := catalog_heads(self.store, key)) is None:
            return not to_write
        if has_all := self._reach(heads):
            self._catalog_looks = looks
        return has_all

    def _reach(self, heads: set[str]) -> bool:
        """Apply these records by name, since a listing may lag. Say whether all are applied."""
        container = self.container
        lacking = [key for key in heads if not container.description.includes(key)]
        container.apply_records(key for key in lacking if layout.exists(self.store, key))
        return all(map(container.has_record, heads))

    def _face_store(self) -> None:
        """Open the stored container as ``rm`` does, and refuse or begin again on its word.

        What is in memory outlives damage to the catalog and the records, and ``rm`` does not.
        """
        container = self.container
        with closing(open_container(self.store)) as stored:
            stored.catch_up(container.description.last_commits)  # a listing may lag
            if not stored.faults:
                lost = stored.lost | (container.description.last_commits & stored.unreadable.keys())
                stored.faults = stored.record_faults(lost)
            self._is_suspect = bool(stored.faults)
            stored.require_sound()
            stored.require_catalog()
            health.consult_aid(stored)
            container.alert, container.catalog_is_offline = stored.alert, False
            # So that the next removal need not read all those records again.
            self._wants_catalog = len(stored.unwritten) >= _LAG
            is_same = self._reach(stored.description.last_commits) and not stored.unsealed
        if not is_same or container.recovered:
            self._open_again()

    def require_current(self) -> None:
        """Refuse if a commit slipped in before a lease was taken, and cannot be applied."""
        if not self.store.capabilities.locks:
            heads = catalog_heads(self.store, self.container.magic.catalog_key)
            if not self._reach(heads or set()):
                self._is_suspect = True
                raise Conflict(f"{self.container.name} has changed meanwhile; try again")

    def notice(self, finding: Finding) -> None:
        """Keep the damage that a reader has met. This takes the guard itself."""
        with self.guard:
            self.container.notice([finding])
            health.tell_of_reading(self.container, opened_as="")

    def begin_turn(self, *, alone: bool) -> None:
        """Call it with the store locked, and before a lease is taken. A removal is ``alone``."""
        self.catch_up(to_write=True)
        if alone:
            self._face_store()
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
        # A finalized container gets too few commits for its catalog ever to fall due.
        is_final = self.container.state is State.FINALIZED and self.container.mark != self._begun_at
        is_due, self._wants_catalog = self._owes_catalog or self._wants_catalog or is_final, False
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
