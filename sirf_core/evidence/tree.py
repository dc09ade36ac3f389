"""The binary hash tree of RFC 4998, in which a node is the hash of its two children, sorted."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any


def hasher(algorithm: str) -> Callable[[bytes], Any]:
    """Return hashlib's constructor, which is much faster for short input than ``hashlib.new``."""
    constructor: Callable[[bytes], Any] = getattr(hashlib, algorithm)
    return constructor


class Tree:
    """``leaves`` is one or more hashes, end to end. A node without a sibling moves up as it is."""

    def __init__(self, algorithm: str, leaves: bytes) -> None:
        new = hasher(algorithm)
        self._width = width = new(b"").digest_size
        self._levels = [leaves]
        while len(level := self._levels[-1]) > width:
            above = bytearray()
            for start in range(0, len(level) - width, 2 * width):
                left, right = level[start : start + width], level[start + width : start + 2 * width]
                above += new(left + right if left <= right else right + left).digest()
            if len(level) // width % 2:
                above += level[-width:]
            self._levels.append(bytes(above))

    @property
    def root(self) -> bytes:
        return self._levels[-1]

    def reduced(self, position: int) -> list[list[bytes]]:
        """Return a leaf's reduced hash tree, which is empty if the leaf is the root.

        The first list has the leaf and its sibling, and each later one a single hash. Readers
        disagree about a first list of one hash, so there never is one.
        """
        width = self._width
        leaf = self._levels[0][position * width : (position + 1) * width]
        siblings = []
        for level in self._levels[:-1]:
            start = (position ^ 1) * width
            if sibling := level[start : start + width]:
                siblings.append(sibling)
            position //= 2
        if not siblings:
            return []
        return [sorted([leaf, siblings[0]]), *([sibling] for sibling in siblings[1:])]
