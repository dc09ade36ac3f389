"""A container that stays open for many small commits, from several threads."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sirf_core.container.container import Container
from sirf_core.container.indexed import open_indexed
from sirf_core.container.objects import checked_bytes
from sirf_core.container.opening import require_same
from sirf_core.container.versions import Selection
from sirf_core.container.writer import Writer, committing, exclusive
from sirf_core.errors import Conflict, Damaged, NotFound, Refused, SirfError
from sirf_core.fixity import health
from sirf_core.intake.commit import Commit
from sirf_core.model.entry import Entry
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Store

_log = logging.getLogger("sirf")
_IN_ONE_TURN = 100
"""After this many commits that overlap, the store's lock is let go, so that others get a turn."""
_LAG = 1000


class OpenContainer:
    """The store is locked only while commits are under way, so commands can work in between."""

    def __init__(self, store: Store) -> None:
        self._store, self._owner = store, threading.get_ident()
        self._guard = threading.RLock()
        self._container = self._opened()
        self._turn = threading.Condition()
        self._stack = ExitStack()
        self._writer: Writer | None = None
        self._committing: set[int] = set()
        self._joined = 0
        self._refusal: str | None = None
        self._has_committed = False

    @contextmanager
    def commit(self) -> Iterator[Commit]:
        """Yield a commit to fill. When the block ends it is durable; if that raises, none of it is
        there, unless the store failed while it was being recorded."""
        with self._writing() as writer:
            commit = Commit(writer, self._guard)
            try:
                yield commit
            except BaseException:
                commit._abandon()
                raise
            commit._record()
            self._has_committed = True

    def lookup(self, identifier: str) -> list[Entry]:
        """Return the live versions that a name, a folder or any identifier stands for."""
        self._require_usable()
        with self._guard:
            self._catch_up()
            self._container.require_readable()
            selection = Selection(self._container, [identifier], patterns=False)
            return [entry for versions in selection for entry in versions if not entry.removed]

    def read(self, version_id: str) -> Iterator[bytes]:
        """Yield a version's bytes. If they are damaged this raises ``Damaged`` before the last."""
        found = [entry for entry in self.lookup(version_id) if entry.version_id == version_id]
        if not found or not found[0].has_bytes:
            raise NotFound(f"{self._container.name} has no file of the version {version_id}")
        yield from checked_bytes(self._store, found[0], self._notice)

    def _notice(self, finding: Finding) -> None:
        with self._guard:
            self._container.notice([finding])
            health.tell_of_reading(self._container, opened_as="")

    def _opened(self) -> Container:
        container = open_indexed(self._store)
        try:
            container.require_sound()
        except Damaged:
            container.close()
            raise
        health.consult_aid(container)
        self._most = container.contents.changed + 2 * _LAG
        return container

    def _catch_up(self) -> None:
        """Apply what others have committed. Between turns, also let go of what has piled up."""
        container = self._container
        require_same(container)
        container.catch_up()
        lost = container.unreadable if self._store.capabilities.locks else container.lost
        is_doubtful = bool(lost) or container.recovered
        if self._writer is None and (is_doubtful or container.contents.changed > self._most):
            health.tell_aid(container)
            self._container = self._opened()
            self._container.recovered = False
            container.close()

    def _require_usable(self) -> None:
        if self._refusal:
            raise Conflict(self._refusal)
        if self._store.capabilities.streams == 1 and threading.get_ident() != self._owner:
            raise Refused(f"{self._store.location} takes one stream, so it is for one thread")

    @contextmanager
    def _writing(self) -> Iterator[Writer]:
        """Yield the writer that all commits under way share."""
        me = threading.get_ident()
        with self._turn:
            if me in self._committing:
                raise Refused("this thread has begun a commit already")
            self._turn.wait_for(lambda: self._joined < _IN_ONE_TURN)
            self._require_usable()
            writer = self._writer or self._begin_turn()
            self._committing.add(me)
            self._joined += 1
        try:
            yield writer
        finally:
            with self._turn:
                self._committing.remove(me)
                if not self._committing:
                    self._joined = 0
                    self._turn.notify_all()
                    self._end_turn(writer)

    def _begin_turn(self) -> Writer:
        with ExitStack() as stack:
            stack.enter_context(exclusive(self._store))
            with self._guard:
                self._catch_up()
                writer = stack.enter_context(committing(self._container, [State.ACTIVE]))
                self._writer = writer
            self._stack = stack.pop_all()
        return writer

    def _end_turn(self, writer: Writer) -> None:
        with self._guard:
            writer.deferring = len(self._container.unwritten) < _LAG
            try:
                self._stack.close()
            except SirfError as error:  # every commit is durable, and must not seem to have failed
                _log.warning("%s", error)
            self._writer = None
            if writer.failed:
                self._refusal = f"a write to {self._container.name} failed; open it again"

    def _close(self) -> None:
        with self._turn:
            self._turn.wait_for(lambda: not self._committing)
            self._refusal = self._refusal or f"{self._container.name} has been closed"
        with self._guard:
            self._container.close()
