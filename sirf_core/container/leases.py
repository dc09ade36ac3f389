"""Leases: how writers and the clean-up see each other on a store that cannot lock.

Each side writes its lease before it looks for the other's, so at least one of them gives way.
"""

from __future__ import annotations

import os
import threading
import time
from contextlib import closing, suppress
from typing import Literal

import msgspec

from sirf_core.container import layout
from sirf_core.errors import Conflict, NotFound, SirfError
from sirf_core.store import Store
from sirf_core.streams import read_up_to

_RENEW_EVERY = 60.0
LIFETIME = 15 * 60.0
_held_here: set[str] = set()

Purpose = Literal["write", "clean", "repack"]


class _Holder(msgspec.Struct):
    machine: str
    pid: int
    renewed: float


class Lease:
    def __init__(self, store: Store, purpose: Purpose) -> None:
        self._store = store
        self.key = f"{layout.WORK}{purpose}-{os.urandom(12).hex()}.json"
        self._done = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def take(self) -> None:
        _held_here.add(self.key)
        self._renew()
        self._renewer.start()

    def _renew(self) -> None:
        holder = _Holder(_machine(), os.getpid(), time.time())
        self._store.put(self.key, msgspec.json.encode(holder))

    def _keep_renewing(self) -> None:
        while not self._done.wait(_RENEW_EVERY):
            with suppress(SirfError):
                self.confirm()  # a lease that was cleaned away must stay gone
                self._renew()

    def confirm(self) -> None:
        try:
            self._store.stat(self.key)
        except NotFound:
            raise Conflict(
                "this writer was silent for so long that a clean-up may have removed its "
                "uncommitted objects; run the command again"
            ) from None

    def rivals(self, purpose: Purpose) -> list[str]:
        """Return the live leases of others."""
        keys = [key for key in self._store.list(layout.WORK) if key != self.key]
        return [key for key in keys if f"/{purpose}-" in key and is_live(self._store, key)]

    def release(self, *, leave: bool) -> None:
        """``leave`` keeps the lease as the sign of a commit that was cut off."""
        self._done.set()
        if self._renewer.is_alive():
            self._renewer.join()
        _held_here.discard(self.key)
        if not leave:
            with suppress(SirfError):
                self._store.delete(self.key)


def is_live(store: Store, key: str) -> bool:
    try:
        with closing(store.open(key, fresh=True)) as reader:
            holder = msgspec.json.decode(read_up_to(reader, 4096), type=_Holder)
    except NotFound:
        return False
    except ValueError:  # caught half written
        with suppress(NotFound):
            return time.time() - (store.stat(key).modified or 0) < LIFETIME
        return False
    if holder.machine != _machine():
        return time.time() - holder.renewed < LIFETIME
    if holder.pid == os.getpid():
        return key in _held_here
    try:
        os.getpgid(holder.pid)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return time.time() - holder.renewed < LIFETIME


def remove_dead(store: Store) -> None:
    for key in list(store.list(layout.WORK)):
        if not is_live(store, key):
            store.delete(key)


def _machine() -> str:
    """Name the space in which process numbers mean the same."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return os.uname().nodename
