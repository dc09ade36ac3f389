"""Counting failed logins."""

from __future__ import annotations

import time
from collections import OrderedDict
from collections.abc import Callable
from ipaddress import IPv6Address, IPv6Network

_NAMES = 10
"""An address may fail this many times as often over all names as it may under one."""
_MOST_COUNTS = 50_000


def origin(address: str) -> str:
    """Return what counts as one client: an IPv4 address, or the /64 that an IPv6 host can use."""
    try:
        parsed = IPv6Address(address)
    except ValueError:
        return address
    return str(parsed.ipv4_mapped or IPv6Network((int(parsed), 64), strict=False))


class Lockout:
    """Failures count only against the origin that they came from, never against an account.

    A count is forgotten ``seconds`` after its last failure. A login that succeeds does not reset
    it, or else a busy user would give endless guesses to someone at the same address.
    """

    def __init__(
        self, failures: int, seconds: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._failures, self._seconds, self._clock = failures, seconds, clock
        self._counts = OrderedDict[int, tuple[int, float]]()

    def wait(self, origin: str, name: str) -> float:
        """Return the seconds until this login may be tried, or 0."""
        now, longest = self._clock(), 0.0
        for key, limit in self._limits(origin, name):
            failures, until = self._counts.get(key, (0, now))
            if failures >= limit:
                longest = max(longest, until - now)
        return longest

    def failed(self, origin: str, name: str) -> None:
        now = self._clock()
        for key, _ in self._limits(origin, name):
            failures, until = self._counts.pop(key, (0, now))
            self._counts[key] = (failures + 1 if until > now else 1, now + self._seconds)
        while len(self._counts) > _MOST_COUNTS:
            self._counts.popitem(last=False)

    def _limits(self, origin: str, name: str) -> list[tuple[int, int]]:
        # A hash has a fixed size, and keeps no password that was typed in place of a name.
        return [(hash((origin, name)), self._failures), (hash(origin), self._failures * _NAMES)]
