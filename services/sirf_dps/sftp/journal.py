"""The SFTP log: who did what, when and from where."""

from __future__ import annotations

from datetime import UTC, datetime
from pathlib import Path

from sirf_service.log_file import LogFile


class Journal:
    def __init__(self, path: Path) -> None:
        self._file = LogFile(path, "SFTP log", "SFTP is not being logged")

    def record(self, address: str, user: str | None, command: str, **more: object) -> None:
        self._file.record(datetime.now(UTC), address=address, user=user, command=command, **more)
