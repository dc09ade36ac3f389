"""Turns at writing: the store is locked from the first of some overlapping commits to the last."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

from sirf_core.container.writer import Writer, committing, exclusive
from sirf_core.errors import Conflict, Refused, SirfError
from sirf_core.intake.kept.state import KeptState
from sirf_core.model.states import State

_log = logging.getLogger("sirf")
_IN_ONE_TURN = 200
"""After this many commits that overlap, the store's lock is let go, so that others get a turn."""
_PAUSE = 0.005
"""The time that a waiting process is given to wake up and take the lock."""


class Turns:
    def __init__(self, state: KeptState) -> None:
        self._state, self._owner = state, threading.get_ident()
        self._changed = threading.Condition()
        self._stack = ExitStack()
        self._writer: Writer | None = None
        self._committing: set[int] = set()
        self._joined = 0
        self.refusal: str | None = None
        """Why there will be no more turns."""

    def require_usable(self) -> None:
        store = self._state.store
        if self.refusal:
            raise Conflict(self.refusal)
        if store.capabilities.streams == 1 and threading.get_ident() != self._owner:
            raise Refused(f"{store.location} takes one stream, so it is for one thread")

    @contextmanager
    def writing(
        self, *, alone: bool = False, states: Collection[State] = (State.ACTIVE,)
    ) -> Iterator[Writer]:
        """Yield the writer that all commits under way share, or ``alone`` one that none does."""
        me = threading.get_ident()
        with self._changed:
            if me in self._committing:
                raise Refused("this thread has begun a commit already")
            while self._joined >= _IN_ONE_TURN or (alone and self._committing):
                self._joined = _IN_ONE_TURN
                self._changed.wait()
            self.require_usable()
            writer = self._writer or self._begin(alone, states)
            self._committing.add(me)
            self._joined += _IN_ONE_TURN if alone else 1
        try:
            writer.container.require_state(states)  # whoever began the turn may allow more
            yield writer
        finally:
            with self._changed:
                self._committing.remove(me)
                if not self._committing:
                    was_full, self._joined = self._joined >= _IN_ONE_TURN, 0
                    self._changed.notify_all()
                    self._end(writer)
                    if was_full and not alone:
                        time.sleep(_PAUSE)

    def _begin(self, alone: bool, states: Collection[State]) -> Writer:
        state = self._state
        with ExitStack() as stack:
            stack.enter_context(exclusive(state.store))
            with state.guard:
                state.begin_turn(alone=alone)
                turn = committing(state.container, states, alone=alone, finish=False)
                writer = self._writer = stack.enter_context(turn)
                state.is_writing = True
            self._stack = stack.pop_all()
        return writer

    def _end(self, writer: Writer) -> None:
        state = self._state
        with state.guard:
            try:
                with self._stack:
                    state.end_turn(writer)
            except SirfError as error:  # every commit is durable, and must not seem to have failed
                _log.warning("%s", error)
            finally:
                self._writer, state.is_writing = None, False
                if writer.failed:
                    self.refusal = f"a write to {state.container.name} failed; open it again"

    def close(self) -> None:
        """Wait for the commits under way, and refuse any more."""
        with self._changed:
            self._changed.wait_for(lambda: not self._committing)
            self.refusal = self.refusal or f"{self._state.container.name} has been closed"
