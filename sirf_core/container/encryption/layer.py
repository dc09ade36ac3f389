"""A store that keeps each object as an age file, under the same key, in the store beneath."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from typing import Any

from msgspec.structs import asdict, replace

from sirf_core.container import layout
from sirf_core.container.encryption import keys
from sirf_core.container.encryption.age import Cipher
from sirf_core.container.encryption.sums import Mark, Note, Sum, SumWriter
from sirf_core.digests import HashingReader
from sirf_core.store import Capabilities, Medium, Readable, Reader, Space, Stat, Store
from sirf_core.store.forwarding import ForwardingStore
from sirf_core.store.interface import Encryption
from sirf_core.streams import PieceReader

_LINE_OF_SUMS = 300  # bytes, with the copy that joining makes
_FILES_OF_SUMS = 5  # which one commit may write


def is_clear(key: str) -> bool:
    """Parity is made of ciphertext, and must serve someone who has no key."""
    return key in (layout.MAGIC, layout.README) or layout.is_parity(key) or not has_sum(key)


def has_sum(key: str) -> bool:
    """The sums prove themselves, and a lease is soon gone."""
    return not key.startswith((layout.WORK, layout.SUMS))


class _Space(Space, frozen=True, kw_only=True):
    header: int

    def cost(self, size: int) -> int:
        return super().cost(size + self.header + size // 4096) + _LINE_OF_SUMS


class EncryptedStore(ForwardingStore, Encryption):
    """No metadata of an object is passed on. Each object's sum is stored before any record that
    could commit it."""

    def __init__(self, raw: Store, recipients: Sequence[str], *, pinned: bool = False) -> None:
        super().__init__(raw)
        self.raw, self.recipients, self.pinned = raw, tuple(recipients), pinned
        self._cipher, self._sums = Cipher(recipients, keys.identities()), SumWriter(raw)
        self._expected: set[str] = set()
        self._is_a_copy = False

    @property
    def age_layer(self) -> Encryption:  # type: ignore[override]
        return self

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return replace(
            self.raw.capabilities, object_metadata=False, remote_hash_from=None, mounted=False
        )

    def describe(self) -> Medium:
        medium = self.raw.describe()
        if (space := medium.space) is None:
            return medium
        # The catalog and the records grow by their tags too.
        free = max(0, space.free - _FILES_OF_SUMS * space.cost(4096))
        fields = asdict(space) | {"free": free, "header": self._cipher.stored_size(0)}
        return replace(medium, space=_Space(**fields))

    def put(
        self,
        key: str,
        source: bytes | Readable,
        *,
        size: int | None = None,
        metadata: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        if not has_sum(key):
            self.raw.put(key, source, size=size, metadata=metadata, **options)
            return
        if key in layout.CATALOGS:
            self.expect_change([key])
        elif key.startswith(layout.LOG):
            self._write_sums()
        with ExitStack() as stack:
            if not is_clear(key):
                size = None if size is None else self._cipher.stored_size(size)
                if isinstance(source, bytes):
                    source = self._cipher.encrypt(source)
                else:
                    pieces = self._cipher.encrypt_stream(source)
                    source = PieceReader(stack.enter_context(closing(pieces)))
            stored = self._put(key, source, size=size, **options)
        self._expected.discard(key)
        self.add_notes([Note(key, Mark.STORED, stored)])

    def _put(self, key: str, source: bytes | Readable, **options: Any) -> Sum:
        if isinstance(source, bytes):
            found = Sum(len(source), hashlib.sha256(source).hexdigest())
            self.raw.put(key, source, metadata={"sha256sum": found.sha256}, **options)
            return found
        self.raw.put(key, hashing := HashingReader(source, ["sha256"]), **options)
        found = Sum(hashing.size, hashing.digests["sha256"])
        if self.raw.capabilities.ordered and self.raw.capabilities.object_metadata:
            self.raw.set_metadata(key, {"sha256sum": found.sha256})  # for the tape's own tools
        return found

    def open(self, key: str, *, offset: int = 0, length: int | None = None, **more: Any) -> Reader:
        fetch = partial(self.raw.open, key, **more)
        if is_clear(key):
            return fetch(offset=offset, length=length)
        return self._cipher.open(fetch, offset, length)

    def stat(self, key: str) -> Stat:
        found = self.raw.stat(key)
        return found if is_clear(key) else replace(found, size=self._cipher.clear_size(found.size))

    def list(self, folder: str = "") -> Iterator[str]:
        return (key for key in self.raw.list(folder) if key != layout.SUMS)

    def read_ahead(self, keys: Sequence[str], *, fresh: bool = False) -> Collection[str]:
        return self.raw.read_ahead(keys, fresh=fresh)

    def get_metadata(self, key: str | None) -> dict[str, str]:
        return self.raw.get_metadata(None) if key is None else {}

    def set_metadata(self, key: str | None, metadata: Mapping[str, str]) -> None:
        if key is None:
            self.raw.set_metadata(None, metadata)

    def expect_change(self, keys: Collection[str]) -> None:
        self._sums.note(Note(key, Mark.CHANGING) for key in keys)
        self._write_sums()

    def expect_deletion(self, keys: Collection[str]) -> None:
        self._expected = set(keys)
        self._sums.note(Note(key, Mark.GONE) for key in keys)
        self._write_sums()

    def delete(self, key: str) -> None:
        self.raw.delete(key)
        if has_sum(key) and key not in self._expected:
            self._sums.note([Note(key, Mark.GONE)])

    def make_sums_whole(self) -> None:
        self._sums.make_whole()

    def take_notes(self) -> Sequence[Note]:
        return self._sums.take()

    def add_notes(self, notes: Iterable[Note]) -> None:
        self._sums.note(notes)
        if self._sums.is_due and not self._is_a_copy:
            self._sums.write()

    def _write_sums(self) -> None:
        if self._sums.has_notes:
            if not self.raw.capabilities.ordered:  # so that a crash leaves no sum without its bytes
                self.raw.sync()
            self._sums.write()

    def sync(self) -> None:
        self._write_sums()
        self.raw.sync()

    def cartridges(self) -> Mapping[str, Store]:
        return {
            name: EncryptedStore(store, self.recipients, pinned=self.pinned)
            for name, store in self.raw.cartridges().items()
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """No private key travels: a worker reads its own ``SIRF_IDENTITY``."""
        return _in_a_worker, (self.raw, self.recipients)


def _in_a_worker(raw: Store, recipients: tuple[str, ...]) -> EncryptedStore:
    return _of_process(raw, recipients, os.getpid())


@cache
def _of_process(raw: Store, recipients: tuple[str, ...], _pid: int) -> EncryptedStore:
    if not any(identity.recipient in recipients for identity in keys.identities()):
        raise keys.no_key(f"on {os.uname().nodename}, {raw.location}", recipients)
    store = EncryptedStore(raw, recipients)
    store._is_a_copy = True
    return store
