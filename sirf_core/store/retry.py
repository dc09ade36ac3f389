"""One retry policy for every network store, and a reader that picks up a broken transfer."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import TypeVar

from sirf_core.errors import Refused, Transient, Unreachable
from sirf_core.store.interface import Reader

T = TypeVar("T")

interrupted = threading.Event()
"""The program has been told to end, so after a request has failed no other is made."""
_given_up = threading.Event()


def timeout(default: float = 60) -> float:
    """Seconds that a server or drive may stay silent: ``SIRF_TIMEOUT``."""
    return _setting("SIRF_TIMEOUT", default)


def retry(action: Callable[[], T]) -> T:
    """Call ``action`` until it stops raising ``Transient``, with growing pauses.

    After ``SIRF_RETRIES`` further tries (6 by default, about 15 s of pauses) the last failure
    comes out as a plain ``Unreachable``, so that nested retries do not multiply.
    """
    if _given_up.is_set():
        raise Unreachable("the store has stopped answering, and the command was interrupted")
    try:
        return action()
    except Transient as error:
        unreported = [error]

    def again() -> T:
        # The first try ran outside the policy, which costs more than a small local transfer.
        if unreported:
            raise unreported.pop()
        return action()

    from tenacity import (
        Retrying,
        retry_if_exception_type,
        stop_after_attempt,
        stop_when_event_set,
        wait_exponential,
    )

    tries = int(_setting("SIRF_RETRIES", 6)) + 1
    policy = Retrying(
        retry=retry_if_exception_type(Transient),
        stop=stop_after_attempt(tries) | stop_when_event_set(interrupted),
        wait=wait_exponential(multiplier=0.25, max=30),
        reraise=True,
    )
    try:
        return policy(again)
    except Transient as error:
        if interrupted.is_set():
            _given_up.set()
        raise Unreachable(f"{error} (gave up after {tries} tries)") from error


class ResumingReader:
    """Reads through ``connect(done)``, connecting again when a read raises ``Transient``.

    ``connect`` gets the number of bytes already delivered and returns a reader of the rest. It
    must raise if the object is no longer the one it first opened.
    """

    def __init__(self, connect: Callable[[int], Reader]) -> None:
        self._connect = connect
        self._done = 0
        self._reader: Reader | None = retry(lambda: connect(0))

    def read(self, size: int, /) -> bytes:
        try:
            return self._read(size)
        except Transient:
            return retry(lambda: self._read(size))

    def _read(self, size: int) -> bytes:
        if self._reader is None:
            self._reader = self._connect(self._done)
        try:
            data = self._reader.read(size)
        except Transient:
            self.close()
            raise
        self._done += len(data)
        return data

    def close(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.close()


def _setting(name: str, default: float) -> float:
    text = os.environ.get(name) or str(default)
    if not text.replace(".", "", 1).isdecimal():
        raise Refused(f"{name} must be a number, not {text!r}")
    return float(text)
