"""A service's open container, which is opened again after a write has failed."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import sirf_core
from sirf_core import OpenContainer
from sirf_core.errors import Conflict, NotFound, Refused, SirfError

if TYPE_CHECKING:
    from _thread import LockType

log = logging.getLogger("sirf.service")


class Vault:
    def __init__(self, location: str, *, create: bool = True) -> None:
        with sirf_core.open_store(location) as store:
            if store.capabilities.streams == 1:
                raise Refused(
                    f"{store.location} takes one stream, so it is for one thread and cannot be "
                    "served; serve a folder, and sirf copy that to it"
                )
        self._location, self._lock = location, threading.Lock()
        self._stack, self._is_closed = ExitStack(), False
        try:
            self._box = self._open()
        except NotFound:
            if not create:
                raise
            sirf_core.init(location)  # which refuses where a tracked container belongs
            log.warning("made a new container at %s", location)
            self._box = self._open()
        self._in_use: WeakValueDictionary[tuple[str, str], LockType] = WeakValueDictionary()

    def box(self) -> OpenContainer:
        """After a failed write only the store knows what was committed, so it is asked anew."""
        with self._lock:
            if self._is_closed:
                raise Conflict("the service is stopping")
            if not self._box.is_usable:
                try:
                    self._stack.close()
                except SirfError as error:
                    log.warning("%s", error)
                self._box = self._open()
            return self._box

    def _open(self) -> OpenContainer:
        with ExitStack() as stack:
            box = stack.enter_context(sirf_core.keep_open(self._location))
            self._admit(box)
            self._stack = stack.pop_all()
        return box

    def _admit(self, box: OpenContainer) -> None:
        """A subclass raises here to refuse what has just been opened."""

    @contextmanager
    def alone_with(self, owner: str, thing: str) -> Iterator[None]:
        """Keep other calls from the same thing, so that none sees half of a change."""
        with self._lock:
            lock = self._in_use.setdefault((owner, thing), threading.Lock())
        with lock:
            yield

    def close(self) -> None:
        """Bring the catalog up to date."""
        with self._lock:
            self._is_closed = True
            self._stack.close()
