"""The drive behind a mount, with the habits of other vendors and the faults of real ones."""

from __future__ import annotations

import errno
import os
from collections.abc import Sequence

from sirf_core.errors import Refused
from sirf_core.units import parse_size

HABITS = ("keep-cache", "late-sync", "files-in-use", "decimal-lock", "busy")
_EARLY_END = "early-end"
_FORCED = "ltfs.vendor.IBM.forceError"


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Drive:
    """All the volumes of a library share one."""

    def __init__(self, imitate: Sequence[str] = ()) -> None:
        self.habits = {habit for habit in imitate if habit in HABITS}
        self.statistics: dict[str, str] = {}
        """Virtual attributes to give, such as ``mediaLoads``."""
        self.loads: dict[object, int] = {}
        self.is_at_end = False
        self._room: int | None = None
        self._loaded: object = None
        self._blocks_left: dict[str, float] = {}
        self._asked = 0
        for name, _, value in (habit.partition("=") for habit in imitate if habit not in HABITS):
            if name == _EARLY_END and value:
                self._room = parse_size(value)
            elif name.startswith("media") and value:
                self.statistics[name] = value
            else:
                raise Refused(
                    f"'{name}' cannot be imitated; choose from {', '.join(HABITS)}, "
                    f"{_EARLY_END}=SIZE and mediaNAME=VALUE"
                )

    def force(self, key: str, value: str) -> bool:
        """Take one of the reference implementation's switches for errors, if that is one."""
        if (kind := key.removeprefix(_FORCED)) not in ("Read", "Write", "Type"):
            return False
        if not value.isdecimal():
            raise refusal(errno.EINVAL)
        self._blocks_left[kind] = int(value) or float("inf")
        return True

    def transfers(self, volume: object, kind: str, blocks: float) -> bool:
        """Load a volume, and say whether so much can still be ``Read`` or be given to ``Write``."""
        if self._loaded is not volume:
            self._loaded, self.loads[volume] = volume, self.loads.get(volume, 0) + 1
        left = self._blocks_left[kind] = self._blocks_left.get(kind, float("inf")) - blocks
        if left < 0 and kind == "Write":  # that is the cartridge's fault, and goes with it
            del self._blocks_left[kind]
        return left >= 0

    def take(self, size: int) -> None:
        """A tape that ends early has given no warning, and afterwards takes no new file."""
        if self._room is not None:
            self._room -= size
            self.is_at_end = self._room < 0
        if self.is_at_end:
            raise refusal(errno.ENOSPC)

    def require_ready(self) -> None:
        self._asked += 1
        if "busy" in self.habits and self._asked % 3 == 0:
            raise refusal(errno.EAGAIN)
