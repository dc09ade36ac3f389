"""Holding bytes as they are stored, encrypted or not, against the digests of their entry."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import objects
from sirf_core.errors import Damaged
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import Store
from sirf_core.streams import PieceReader, Readable

if TYPE_CHECKING:
    from sirf_core.container.encryption.age import Cipher


class Prover:
    def __init__(self, store: Store) -> None:
        self._cipher: Cipher | None = None
        if store.age_layer:
            from sirf_core.container.encryption import age, keys

            self._cipher = age.Cipher(store.age_layer.recipients, keys.identities())

    def stored_size(self, entry: Entry) -> int:
        return self._cipher.stored_size(entry.size or 0) if self._cipher else entry.size or 0

    def clear_size(self, stored: int) -> int:
        return self._cipher.clear_size(stored) if self._cipher else stored

    def prove(self, entry: Entry, pieces: Iterable[bytes]) -> None:
        """Take all the pieces, and raise ``Problem`` unless they are an entry's stored object."""
        stored = PieceReader(pieces)
        algorithms = digests.usable(entry.digests)
        if not (algorithms or self._cipher):  # ciphertext that opens is as it was written
            raise Problem("unchecked", "it has no digest to check against")
        try:
            clear: Readable = stored
            if self._cipher:
                clear = self._cipher.open(lambda **_: stored, 0, None)
            objects.check(
                clear,
                entry.size,
                algorithms,
                objects.matching(replace(entry, condition=None)),
                lambda _: None,
            )
        except Damaged as error:
            raise Problem("damaged", str(error)) from error
