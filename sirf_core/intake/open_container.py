"""A container that stays open for many small commits, from several threads."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from sirf_core.container.changes import checked_text
from sirf_core.container.container import Container
from sirf_core.container.history import History
from sirf_core.container.objects import checked_bytes
from sirf_core.container.versions import Selection
from sirf_core.errors import NotFound
from sirf_core.intake.commit import Commit, plain_extra
from sirf_core.intake.kept import removing
from sirf_core.intake.kept.events import EventIndex
from sirf_core.intake.kept.state import KeptState
from sirf_core.intake.kept.turns import Turns
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, RemoveResult
from sirf_core.store import Store

if TYPE_CHECKING:
    from sirf_core.evidence.assembling import Evidence

_REUSES = 100


class OpenContainer:
    """The store is locked only while commits are under way, so commands can work in between.

    Opening reads every entry once. After that a call costs what it finds or changes, except that
    a removal reads the stored catalog and the records that it lacks.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._state = store, KeptState(store)
        self._turns, self._events = Turns(self._state), EventIndex(self._state)
        self._waiting: deque[Commit] = deque()
        self._stamping = threading.Lock()
        self._stamps: tuple[object, Evidence, int] | None = None
        self._has_committed = False

    @property
    def is_usable(self) -> bool:
        """False once it is closed, or a write has failed so that it must be opened again."""
        return self._turns.refusal is None

    @contextmanager
    def commit(self) -> Iterator[Commit]:
        """Yield a commit to fill. When the block ends it is durable; if that raises, none of it is
        there, unless the store failed while it was being recorded."""
        with self._turns.writing() as writer:
            commit = Commit(writer, self._state.guard)
            try:
                yield commit
            except BaseException:
                commit._abandon()
                raise
            commit._record(self._waiting)
            self._has_committed = True

    def lookup(self, identifier: str) -> list[Entry]:
        """Return the live versions that a name, a folder or any identifier stands for."""
        with self._current() as container:
            selection = Selection(container, [identifier], patterns=False)
            return [entry for versions in selection for entry in versions if not entry.removed]

    def beneath(self, folder: str, *, removed: bool = False) -> Iterator[Entry]:
        """Yield every version beneath a folder in name order, with tombstones if ``removed``.

        Memory does not grow with their number, and commits go on while they are listed.
        """
        bookmark = None
        while True:
            with self._current():
                found, bookmark = self._state.contents.page(f"{folder}/", bookmark)
            yield from (e for e in found if e.role == "content" and (removed or not e.removed))
            if bookmark is None:
                return

    def read(self, version_id: str) -> Iterator[bytes]:
        """Yield a version's bytes. If they are damaged this raises ``Damaged`` before the last."""
        entry = self._version(version_id)
        if not entry.has_bytes:
            raise NotFound(f"{self._state.container.name} has no file of the version {version_id}")
        yield from checked_bytes(self._store, entry, self._state.notice)

    def history(self, versions: Iterable[Entry]) -> History:
        """Return the events that changed these versions or were logged about them, oldest first.

        Checks are left out. A record that cannot be read is a finding. Each call reads the
        records that no earlier call has, so the first reads them all.
        """
        with self._current():
            wanted = list(versions)
        return self._events.history(wanted)

    def remove(
        self, versions: Iterable[Entry], reason: str, *, extra: Mapping[str, Any] | None = None
    ) -> RemoveResult:
        """Give these versions tombstones and erase their bytes, or refuse as ``rm`` would.

        Bytes that had to stay are findings. Naming versions that have their tombstones finishes
        an erasure that was cut off. ``extra`` goes on the event of the deletion.
        """
        ids, noted = {entry.version_id for entry in versions}, plain_extra(extra or {})
        checked_text(reason, "the reason")
        with self._turns.writing(alone=True) as writer, self._state.guard:
            self._state.require_current()
            result = removing.remove(writer, ids, reason, noted)
            self._has_committed = True
        return result

    def stamp(self, tsa: str, findings: list[Finding] | None = None) -> int:
        """Cover every version that has no evidence yet with one token, and return how many.

        The authority is asked only if there is a new file, and commits go on while it answers.
        A finalized container is stamped too. The damage that is met is added to ``findings``.
        """
        from sirf_core.evidence import stamping

        with self._stamping:
            with self._current() as container:
                met: list[Finding] = []
                draft = stamping.gather(container, met, index=self._state.contents.stamps)
                self._pass_on(met, findings)
                if draft is None:
                    return 0
                container.require_state(stamping.STAMPABLE)  # before a token is paid for
            signed = draft.signed(tsa)
            with self._turns.writing(states=stamping.STAMPABLE) as writer, self._state.guard:
                stamping.record(writer, [signed])
                self._has_committed = True
            return draft.files

    def evidence(self, version_id: str, findings: list[Finding] | None = None) -> bytes | None:
        """Return a version's RFC 4998 record, also once it is removed, or None if it has none.

        Each damaged stamp that may hold better evidence for it is added to ``findings``.
        """
        from sirf_core.evidence.assembling import Evidence

        with self._state.guard:
            entry, container = self._version(version_id), self._state.container
            # The files of one folder are asked for in a row, and are mostly in the same stamp.
            seen, stamps, uses = self._stamps or (None, None, 0)
            now = container, container.mark  # opening it again may leave the mark as it was
            if stamps is None or stamps.findings or seen != now or uses > _REUSES:
                stamps, uses = Evidence(container, self._state.contents.stamps, stamps), 0
            try:
                proof = stamps.proof_to_give(entry)
                # It chooses by the time at which it was made, so another may be better by now.
                if uses and proof and proof.series[-1].token.expires <= datetime.now(UTC):
                    stamps, uses = Evidence(container, self._state.contents.stamps, stamps), 0
                    proof = stamps.proof_to_give(entry)
            finally:
                self._stamps = now, stamps, uses + 1
                self._pass_on(stamps.findings, findings)
        return proof.record() if proof else None  # a large tree takes long, and needs no guard

    def _pass_on(self, met: list[Finding], findings: list[Finding] | None) -> None:
        """Give findings to the caller, and any that are news to the finding aid."""
        for finding in met:
            if finding.version_id in self._state.container.news:
                self._state.notice(finding)
        if findings is not None:
            findings += met

    def free_space(self) -> int | None:
        """Return how many more bytes the medium takes, if it tells."""
        self._turns.require_usable()
        space = self._store.describe().space if self._store.capabilities.local else None
        return space.free if space else None

    def _version(self, version_id: str) -> Entry:
        with self._current() as container:
            for entry in container.contents.named([version_id]):
                if entry.role == "content":
                    return entry
            raise NotFound(f"{container.name} has no file of the version {version_id}")

    @contextmanager
    def _current(self) -> Iterator[Container]:
        """Yield the container under the guard, with all that others have committed."""
        with self._state.guard:
            self._turns.require_usable()
            self._state.catch_up()
            self._state.container.require_readable()
            yield self._state.container

    def _close(self) -> None:
        self._turns.close()
        self._events.close()
        with self._state.guard:
            self._state.container.close()
