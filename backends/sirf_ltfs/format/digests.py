"""Checks a file's bytes against the digests in its ``ltfs.hash.*`` attributes."""

from __future__ import annotations

import hashlib
from typing import Any

from sirf_ltfs.format.index import HASH, Node

# An altered length must not make a check take for ever.
_MAX_HOLES = 1 << 34
_HASHLIB = ("md5", "sha1", "sha224", "sha256", "sha384", "sha512", "blake2b", "blake2s")
_XXHASH = {
    **dict.fromkeys(("xxh64", "xxhash64"), "xxh64"),
    **dict.fromkeys(("xxh3", "xxhash3"), "xxh3_64"),
    **dict.fromkeys(("xxh128", "xxhash128"), "xxh3_128"),
}


class Digests:
    """False if the file has no digest of a kind that is known here."""

    def __init__(self, node: Node) -> None:
        self._hashes: list[tuple[str, str, Any]] = []
        for key, value in node.xattrs.items():
            if key.lower().startswith(HASH) and value.strip():
                name = key.lower().removeprefix(HASH).removesuffix("sum")
                if (hasher := _hasher(name)) is not None:
                    self._hashes.append((key, value.decode("latin-1").strip().lower(), hasher))
        holes = node.length - sum(extent.size for extent in node.extents)
        self._too_sparse = bool(self._hashes) and holes > _MAX_HOLES
        if self._too_sparse:
            self._hashes.clear()

    def __bool__(self) -> bool:
        return bool(self._hashes)

    def update(self, piece: bytes) -> None:
        for _, _, hasher in self._hashes:
            hasher.update(piece)

    def mismatch(self) -> str | None:
        if self._too_sparse:
            return "it has too many holes to be checked against its digest"
        wrong = [key for key, stored, hasher in self._hashes if hasher.hexdigest() != stored]
        return f"its bytes do not match {' or '.join(wrong)}" if wrong else None


def _hasher(name: str) -> Any:
    if name in _XXHASH:
        import xxhash

        return getattr(xxhash, _XXHASH[name])()
    return hashlib.new(name, usedforsecurity=False) if name in _HASHLIB else None
