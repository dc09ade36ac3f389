"""What a run writes down as it goes, so that being killed hides nothing."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable, Sequence

from sirf_core.aid import tended
from sirf_core.errors import Refused, SirfError, from_os_error
from sirf_core.model import times
from sirf_core.tending.outcome import Trouble
from sirf_core.text import shown

_DATED = re.compile(rb"[0-9-]{10}T[0-9:]{8}Z ")
MOST_UNTOLD = 200


class LogFile(logging.Handler):
    """Appends dated lines, and the library's warnings. The file may be rotated at any time."""

    def __init__(self, path: str | None) -> None:
        super().__init__(logging.WARNING)
        self._path = path
        self.error: SirfError | None = None

    def write(self, lines: Iterable[object]) -> None:
        if not self._path:
            return
        try:
            os.makedirs(os.path.dirname(self._path), exist_ok=True)
            if _holds_something_else(self._path):
                self.error = Refused(f"{self._path} is not a log of tend, so it is left as it is")
                return
            with open(self._path, "a", encoding="utf-8") as file:
                file.writelines(f"{times.now()} {shown(str(line))}\n" for line in lines)
        except OSError as error:
            self.error = from_os_error(error, self._path)

    def emit(self, record: logging.LogRecord) -> None:
        self.write([f"warning: {record.getMessage()}"])


def _holds_something_else(path: str) -> bool:
    if not os.path.isfile(path):  # which leaves devices and pipes to their purpose
        return False
    with open(path, "rb") as file:
        start = file.read(21)
    # Truncating a log while a line is written, as logrotate may, leaves a hole.
    return bool(start.strip(b"\0")) and not _DATED.fullmatch(start)


class Journal:
    """Keeps a collection's memory stored, with the trouble that has yet to be told."""

    def __init__(self, name: str, memory: tended.Memory, log: LogFile, *, is_kept: bool) -> None:
        self.name, self.memory, self._log, self._is_kept = name, memory, log, is_kept
        self.error: SirfError | None = None

    def add(self, found: Sequence[Trouble]) -> None:
        if found:
            self._log.write(f"found {trouble}" for trouble in found)
            self.keep_untold(found)
            self.save()

    def keep_untold(self, found: Sequence[Trouble]) -> None:
        """The first are kept, since later trouble often follows from them or is still there."""
        untold, today = self.memory.untold, times.now()[:10]
        for trouble in found[: max(MOST_UNTOLD - len(untold), 0)]:
            if trouble.status == "earlier":
                untold.append(trouble.detail)
            elif not any(line.endswith(str(trouble)) for line in untold):
                untold.append(f"on {today}, {trouble}")

    def save(self) -> None:
        try:
            if self._is_kept:
                tended.remember(self.name, self.memory)
        except SirfError as error:
            self.error = error
