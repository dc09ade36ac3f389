"""The digests in a file's ``ltfs.hash.*`` attributes, and checking its bytes against them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import cache

from sirf_core import digests
from sirf_ltfs.format.index import HASH, Node

# An altered length must not make a check take for ever.
_MAX_HOLES = 1 << 34


def _stated(xattrs: Mapping[str, bytes]) -> Iterator[tuple[str, str, str]]:
    """Yield the attribute, algorithm and value of each digest of a kind that is known here."""
    for key, value in xattrs.items():
        if key.lower().startswith(HASH) and (text := value.strip(b" \t\r\n\0")):
            name = key.lower().removeprefix(HASH).removesuffix("sum")
            if algorithm := digests.known_algorithm(name):
                yield key, algorithm, text.decode("latin-1").lower()


def usable(xattrs: Mapping[str, bytes]) -> dict[str, str]:
    """Return by algorithm the digests that some file could have."""
    return {name: value for _, name, value in _stated(xattrs) if _form(name).fullmatch(value)}


@cache
def _form(algorithm: str) -> re.Pattern[str]:
    return re.compile(f"[0-9a-f]{{{len(digests.new_hash(algorithm).hexdigest())}}}")


class Digests:
    """False if the file has no digest of a kind that is known here."""

    def __init__(self, node: Node) -> None:
        self._hashes = [(*stated, digests.new_hash(stated[1])) for stated in _stated(node.xattrs)]
        holes = node.length - sum(extent.size for extent in node.extents)
        self._too_sparse = bool(self._hashes) and holes > _MAX_HOLES
        if self._too_sparse:
            self._hashes.clear()

    def __bool__(self) -> bool:
        return bool(self._hashes)

    def update(self, piece: bytes) -> None:
        for *_, hasher in self._hashes:
            hasher.update(piece)

    def mismatch(self) -> str | None:
        if self._too_sparse:
            return "it has too many holes to be checked against its digest"
        wrong = [
            key
            for key, name, stored, hasher in self._hashes
            if not digests.agree(name, hasher.hexdigest(), stored)
        ]
        return f"its bytes do not match {' or '.join(wrong)}" if wrong else None
