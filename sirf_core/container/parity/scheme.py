"""How much parity a group of objects gets, and what room that takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.errors import Refused
from sirf_core.store import Medium, Space
from sirf_core.units import parse_share

GROUP_BYTES = 1 << 30
"""The most that one group covers. A larger object is covered in parts."""
GROUP_MEMBERS = 1000
LEAST = 256 << 10
"""A smaller share of a small group would not outlast one bad stretch of a disk."""

_LEAST_TAPE_BLOCKS = 4
_WIDEST_GAP = 256 << 20
# The time that par2 takes grows with the number of recovery slices, each of which mends one spot.
_FEWEST_SLICES, _MOST_SLICES = 25, 256
_SMALLEST_SLICE = 512
_PER_MEMBER, _PER_GROUP = 800, 128 << 10  # both copies of the packets that describe a group


def stored_share(text: str | None) -> float | None:
    """Return the share that a catalog gives, or None if that is no share."""
    try:
        return parse_share(f"{text}%")
    except Refused:
        return None


class Scheme(Struct, frozen=True):
    share: float
    """In per cent."""
    least: int
    """The bytes that any group can lose, however small its share comes to."""
    widest_gap: int = 0

    @classmethod
    def on(cls, medium: Medium, share: float) -> Scheme:
        if not medium.cartridge:
            return cls(share, LEAST)
        least, gap = _LEAST_TAPE_BLOCKS * medium.cartridge.block_size, _WIDEST_GAP
        if medium.space:  # an image may be tiny
            capacity = medium.space.capacity
            least, gap = min(least, capacity // 20), min(gap, capacity // 100)
        return cls(share, least, gap)

    def slices(self, sizes: Sequence[int]) -> tuple[int, int]:
        """Return the size of a slice, and the number of recovery slices, for members of a group.

        Together those make up for the loss of any one member that is no larger than the share.
        """
        total = sum(sizes)
        wanted = max(math.ceil(total * self.share / 100), self.least)
        useful = min(wanted, total)
        # Each member is padded to whole slices, so large slices would be wasted on small members.
        size = min(useful // _FEWEST_SLICES, total // (2 * len(sizes)))
        size = max(size, wanted // _MOST_SLICES, _SMALLEST_SLICE)
        size += -size % 4
        return size, min(-(-wanted // size), sum(-(-each // size) for each in sizes))

    def raised_to(self, sizes: Sequence[int], recovery_bytes: int) -> Scheme:
        """Return this scheme with the least whole share that gives a group so much, or more."""
        scheme = self
        while scheme.share < 100 and math.prod(scheme.slices(sizes)) < recovery_bytes:
            scheme = replace(scheme, share=math.floor(scheme.share) + 1)
        return scheme

    def estimate(self, size: int, objects: int) -> int:
        recovery = max(math.ceil(size * self.share / 100), min(size, self.least))
        return recovery + objects * _PER_MEMBER

    def gap(self, size: int) -> int:
        """Return how many other bytes must lie between a group of this size and its parity."""
        return min(max(size // 8, self.least), self.widest_gap)

    def reserve(self, space: Space) -> int:
        """Return the room that one write needs for parity, beyond the ``cost`` of its objects."""
        return self._per_group(space) + space.cost(self.widest_gap)

    def cost(self, space: Space, size: int, *, alone: bool) -> int:
        """Return the room for the parity of some bytes, which are ``alone`` if not in a pack."""
        groups = 2 * size / GROUP_BYTES + alone / GROUP_MEMBERS  # a group may be only half full
        recovery = size * self.share / 100 * (1 + 1 / _FEWEST_SLICES)
        return math.ceil(recovery + groups * self._per_group(space)) + alone * _PER_MEMBER

    def _per_group(self, space: Space) -> int:
        return space.cost(self.least + self.least // _FEWEST_SLICES + _PER_GROUP)


def part_size(size: int) -> int:
    """Return the size of the parts of an object. They are alike, so that each has a fair share."""
    even = -(-size // -(-size // GROUP_BYTES))
    return min(even + -even % (1 << 20), GROUP_BYTES)
