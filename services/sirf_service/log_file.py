"""A log that has one line of JSON for each thing that happened."""

from __future__ import annotations

import json
import logging
import os
import sys
from datetime import datetime
from pathlib import Path

from sirf_core.errors import from_os_error

log = logging.getLogger("sirf.service")


class LogFile:
    """JSON escapes all but printable ASCII, so that nothing a client sends can begin a line. The
    file is opened for each line, so it can be rotated at any time. ``-`` is standard output."""

    def __init__(self, path: Path, name: str, failure: str) -> None:
        """``failure`` is what to say, once, when a line cannot be written."""
        self._path, self._failure, self._failing = path, failure, False
        try:
            self._append("")
        except OSError as error:
            raise from_os_error(error, f"the {name} {path}") from error

    def record(self, time: datetime, **fields: object) -> None:
        when = time.isoformat(timespec="milliseconds").replace("+00:00", "Z")
        try:
            self._append(json.dumps({"time": when, **fields}, separators=(",", ":")) + "\n")
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("%s in %s: %s", self._failure, self._path, error.strerror)
            self._failing = True

    def _append(self, line: str) -> None:
        if str(self._path) == "-":
            print(line, end="", file=sys.stdout, flush=True)
            return
        with open(self._path, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(line.encode())
