"""A stamp: one token and the leaves of its hash tree, as one preservation object.

docs/format.md describes the bytes.
"""

from __future__ import annotations

import hashlib
import os
import re
import uuid
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal

import msgspec
from msgspec import Struct

from sirf_core.errors import Damaged
from sirf_core.evidence.algorithms import OIDS
from sirf_core.evidence.authority import request_token
from sirf_core.evidence.records import ArchiveTimeStamp
from sirf_core.evidence.tokens import Token, read_token
from sirf_core.evidence.tree import Tree, hasher
from sirf_core.model import names, times
from sirf_core.model.identifiers import new_identifier
from sirf_core.model.stamps import Summary

Kind = Literal["initial", "renewal", "rehash"]
"""It begins the first chain of some versions, prolongs chains, or begins a further chain."""

KEY = 16
_BASE = 4
_UUID = re.compile(r"[0-9a-f]{8}-(?:[0-9a-f]{4}-){3}[0-9a-f]{12}")


def is_uuid(version_id: str) -> bool:
    return _UUID.fullmatch(version_id) is not None


def key_of(version_id: str) -> bytes:
    """Return the 16 bytes by which a stamp lists a version."""
    if is_uuid(version_id):
        return bytes.fromhex(version_id.replace("-", ""))
    return hashlib.sha256(names.to_bytes(version_id)).digest()[:KEY]


def _as_span(first: bytes, last: bytes) -> tuple[str, str]:
    return str(uuid.UUID(bytes=first)), str(uuid.UUID(bytes=last))


class _Head(Struct, kw_only=True, omit_defaults=True):
    kind: Kind
    digest: str
    seed: bytes
    token: bytes
    bases: list[list[str]] = []
    """In a rehash, each series of earlier stamps that some row builds on."""


class Leaves:
    """Gathers the rows of a stamp that has no token yet."""

    def __init__(self, kind: Kind, algorithm: str) -> None:
        self._kind, self.algorithm = kind, algorithm
        self._rows: list[bytes] = []
        self._bases: dict[tuple[str, ...], int] = {}
        self._first, self._last = b"\xff" * (KEY + 1), b""

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, version_id: str, leaf: bytes, base: Sequence[str] = ()) -> None:
        row = (key := key_of(version_id)) + leaf
        if self._kind == "rehash":
            row += self._bases.setdefault(tuple(base), len(self._bases)).to_bytes(_BASE)
        self._rows.append(row)
        if is_uuid(version_id):
            self._first, self._last = min(self._first, key), max(self._last, key)

    def stamped(self, tsa: str) -> Stamp:
        """Ask an authority for the one token. Nothing can be added afterwards."""
        self._rows.sort()
        rows = bytearray()
        for row in self._rows:  # join would take 80 more bytes for each
            rows += row
        self._rows = []
        bases = [list(base) for base in self._bases]
        head = _Head(
            kind=self._kind, digest=self.algorithm, seed=os.urandom(32), token=b"", bases=bases
        )
        stamp = Stamp(f"evidence-{new_identifier()}.bin", head, bytes(rows))
        del rows
        stamp.token = request_token(tsa, self.algorithm, stamp.grow_tree().root)
        head.token = stamp.token.der
        stamp.span = _as_span(self._first, self._last) if self._last else ("", "")
        return stamp


class Stamp:
    def __init__(self, version_id: str, head: _Head, rows: bytes) -> None:
        self.version_id, self._head, self._rows = version_id, head, rows
        self.kind, self.algorithm = head.kind, head.digest
        self.span: tuple[str, str] | None = None
        """The least and the greatest UUID that it lists, if it is known which keys are UUIDs."""
        self._leaf_end: int = KEY + hasher(head.digest)(b"").digest_size
        self._width: int = self._leaf_end + (_BASE if head.kind == "rehash" else 0)

    @classmethod
    def decode(cls, version_id: str, data: bytes) -> Stamp:
        line, _, rows = data.partition(b"\n")
        try:
            head = msgspec.json.decode(line, type=_Head)
        except (msgspec.MsgspecError, RecursionError, UnicodeError) as error:
            raise Damaged(f"its first line is not that of a stamp: {error}") from error
        if head.digest not in OIDS:
            raise Damaged(f"its digest algorithm, {head.digest:.40}, is unknown")
        stamp = cls(version_id, head, rows)
        if not rows or len(rows) % stamp._width:
            raise Damaged("its rows are cut off")
        return stamp

    def encode(self) -> bytes:
        return b"\n".join([msgspec.json.encode(self._head), self._rows])

    def __len__(self) -> int:
        return len(self._rows) // self._width

    @cached_property
    def token(self) -> Token:
        return read_token(self._head.token)

    @property
    def summary(self) -> Summary:
        span = self.span or _as_span(self._row(0)[:KEY], self._row(len(self) - 1)[:KEY])
        return Summary(self.kind, times.stamp(self.token.expires), *span)

    def keys(self) -> Iterator[bytes]:
        return (self._rows[at : at + KEY] for at in range(0, len(self._rows), self._width))

    def _row(self, position: int) -> bytes:
        return self._rows[position * self._width : (position + 1) * self._width]

    def position(self, key: bytes) -> int | None:
        position = bisect_left(range(len(self)), key, key=self._row)
        return position if self._row(position).startswith(key) else None

    def leaf(self, position: int) -> bytes:
        return self._row(position)[KEY : self._leaf_end]

    def base(self, position: int) -> list[str]:
        """Return the identifiers of the stamps whose chains a row of a rehash covers."""
        number = int.from_bytes(self._row(position)[self._leaf_end :])
        return self._head.bases[number] if number < len(self._head.bases) else []

    def grow_tree(self) -> Tree:
        """Each leaf has a sibling that looks random, so that one file's record does not let its
        reader test guesses about the files beside it."""
        new, seed, rows, leaves = hasher(self.algorithm), self._head.seed, self._rows, bytearray()
        for at in range(0, len(rows), self._width):
            leaves += rows[at + KEY : at + self._leaf_end]
            leaves += new(seed + rows[at : at + KEY]).digest()
        whole = bytes(leaves)
        del leaves
        return Tree(self.algorithm, whole)

    @cached_property
    def _tree(self) -> Tree:
        tree = self.grow_tree()
        if (self.token.algorithm, self.token.digest) != (self.algorithm, tree.root):
            raise Damaged(f"the token in {self.version_id} is not for the tree beside it")
        return tree

    def time_stamp(self, position: int) -> ArchiveTimeStamp:
        """Return what proves one row. Raises ``Damaged`` unless the token bears the tree out."""
        return ArchiveTimeStamp(self.algorithm, self._tree.reduced(2 * position), self._head.token)
