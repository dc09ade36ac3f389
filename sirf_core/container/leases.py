"""Leases: how writers see each other on a store that cannot lock.

Writers that add can work at once. One that removes or closes must be alone.
Each side writes its lease before it looks for the other's, so at least one of them gives way.
"""

from __future__ import annotations

import hashlib
import os
import random
import re
import threading
import time
from contextlib import closing, suppress
from functools import cache

from sirf_core.container import layout
from sirf_core.errors import Conflict, NotFound, SirfError
from sirf_core.store import Store
from sirf_core.store.retry import timeout
from sirf_core.streams import read_up_to

_RENEW_EVERY = 60.0
_PATIENCE = 20.0
LIFETIME = 15 * 60.0
_held_here: set[str] = set()


class Lease:
    def __init__(self, store: Store, *, alone: bool) -> None:
        self._store, self.alone = store, alone
        purpose = "alone" if alone else "write"
        self.key = f"{layout.WORK}{purpose}-{_machine()}-{os.getpid()}-{os.urandom(8).hex()}"
        self._done = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def take(self) -> None:
        """Wait a little for writers that this one cannot work beside, then raise ``Conflict``."""
        give_up = time.monotonic() + min(timeout(), _PATIENCE)
        _held_here.add(self.key)
        self._renew()
        while self._has_rival():
            self._store.delete(self.key)
            if time.monotonic() > give_up:
                other = "another writer" if self.alone else "a removal, clean-up or closing"
                raise Conflict(
                    f"{other} is at work in {self._store.location}; try again when it is done"
                    " (one that died on another machine counts for 15 minutes)"
                )
            time.sleep(random.uniform(0.1, 1))  # at random, so that two rivals do not meet again
            self._renew()
        self._renewer.start()

    def _renew(self) -> None:
        self._store.put(self.key, b"%d\n" % time.time())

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

    def _has_rival(self) -> bool:
        keys = [key for key in self._store.list(layout.WORK) if key != self.key]
        return any(is_live(self._store, key) for key in keys if self.alone or "/alone-" in key)

    def has_company(self) -> bool:
        """Say whether another writer holds a lease, or one that was cut off left its own."""
        return any(key != self.key for key in self._store.list(layout.WORK))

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
    """A lease's key names its machine and process, and it holds the time it was last renewed."""
    if match := re.search(f"-{_machine()}-([0-9]{{1,9}})-", key):
        if int(match[1]) == os.getpid():
            return key in _held_here
        with suppress(PermissionError):
            try:
                os.getpgid(int(match[1]))
            except ProcessLookupError:
                return False
    try:
        with closing(store.open(key, fresh=True)) as reader:
            text = read_up_to(reader, 32)
        whole = text.endswith(b"\n") and text.strip().isdigit()
        renewed = int(text) if whole else store.stat(key).modified or time.time()
    except NotFound:
        return False
    return time.time() - renewed < LIFETIME


def remove_dead(store: Store) -> None:
    for key in list(store.list(layout.WORK)):
        if not is_live(store, key):
            store.delete(key)


@cache
def _machine() -> str:
    """Name the space in which process numbers mean the same."""
    name = os.uname().nodename
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        name += f"{boot.read()} {os.readlink('/proc/self/ns/pid')}"
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]
