"""New identifiers, and how to know the keys that are made of them."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator
from itertools import count

GENERATED = re.compile(
    r"(?:provenance-|pack-|salvage-|evidence-|parity-)?"
    r"[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}(?:\.json|\.tar|\.bin|\.par2)?"
    r"|object-[0-9a-f]{40}|history/[0-9]{8,18}-[0-9a-f]{64}\.jsonl"
)
"""The keys of objects that this product names."""


def identifiers() -> Iterator[str]:
    """Yield version 7 UUIDs in rising order: the time, then a counter from a random start.

    Objects stored together so get neighbouring identifiers, which keeps write order recoverable
    and lets a fixity check name a million objects as one range.
    """
    clock = f"{time.time_ns() // 10**6:012x}"
    noise = os.urandom(10).hex()
    prefix = f"{clock[:8]}-{clock[8:]}-7{noise[:3]}-{'89ab'[int(noise[3], 16) % 4]}{noise[4:7]}-"
    return (f"{prefix}{number:012x}" for number in count(int(noise[8:], 16) >> 1))


def new_identifier() -> str:
    return next(identifiers())
