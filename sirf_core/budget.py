"""How much one run of ``verify`` may do."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from msgspec import Struct

from sirf_core.errors import Refused
from sirf_core.units import count, parse_duration, parse_size

_SMALL = 10_000


def doubt_about(text: str) -> str | None:
    """Say how a budget was understood, if it is a bare number too small to be meant as bytes."""
    if not re.fullmatch(r"[0-9]+", text := text.strip()) or (number := int(text)) >= _SMALL:
        return None
    share, amount = number if 0 < number <= 100 else 10, number or 10
    return (
        f"the budget {text} has no unit, so it was taken as {count(number, 'byte')}; write "
        f"{share}% for a share, {amount}G for a size or {amount}h for a time"
    )


class Budget(Struct, frozen=True):
    size: int | None = None
    seconds: float | None = None
    share: float | None = None

    @classmethod
    def parse(cls, text: str) -> Budget:
        """Understand a size (``500G``), a time (``2h``) or a share (``10%``, ``1/30``)."""
        text = text.strip()
        if match := re.fullmatch(r"(\d+(?:\.\d+)?) *%|(\d+)/([1-9]\d*)", text):
            share = float(match[1]) / 100 if match[1] else int(match[2]) / int(match[3])
            if not 0 < share <= 1:
                raise Refused(f"a share of '{text}' is not above nothing and at most everything")
            return cls(share=share)
        if re.fullmatch(r"[\d.]+ *m|\d*\.\d+", text):
            raise Refused(f"the budget '{text}' is ambiguous; write it like 30min, 30M or 30%")
        try:
            return cls(size=parse_size(text))
        except Refused:
            try:
                return cls(seconds=parse_duration(text))
            except Refused:
                raise Refused(
                    f"'{text}' is not a budget; give a size (500G), a time (2h) or a share (10%)"
                ) from None

    def covers(self, ordered: Sequence[int], size_of: Callable[[int], int]) -> int:
        """Return how many of these the budget covers, and always at least one.

        A size is never exceeded otherwise. A share is always reached, so that n runs of 1/n cover
        everything.
        """
        if self.seconds is not None:
            return len(ordered)
        # An empty file costs a request too.
        share = sum(max(size_of(key), 1) for key in ordered) * self.share if self.share else 0
        spent = 0
        for number, key in enumerate(ordered):
            weight = max(size_of(key), 1)
            enough = spent >= share - 1e-6 if self.size is None else spent + weight > self.size
            if number and enough:
                return number
            spent += weight
        return len(ordered)
