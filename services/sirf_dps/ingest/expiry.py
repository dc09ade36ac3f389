"""Clearing old reports and rejected SIPs from the homes. The container is never touched."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path

from sirf_dps.homes import Folder, Homes
from sirf_dps.ingest.rules import Rules


def expire(homes: Homes, rules: Rules) -> None:
    """Age counts from when a file was put in the home, which no user can change."""
    now = time.time()
    for user in homes.users():
        accepted, rejected = (homes.folder(user, f) for f in (Folder.ACCEPTED, Folder.REJECTED))
        _clear(rejected, "*/*/*/*", now - rules.keep_rejected)
        for folder in (accepted, rejected):
            _clear(folder, "*/*/*-ingest-report.*", now - rules.keep_reports)
    homes.forget_deleted()


def _clear(top: Path, pattern: str, before: float) -> None:
    for path in list(top.glob(pattern)):
        with suppress(FileNotFoundError):  # its user may be deleting it too
            if path.stat().st_mtime < before:
                path.unlink()
                _remove_if_empty(path.parent, top)


def _remove_if_empty(folder: Path, top: Path) -> None:
    with suppress(OSError):  # which is how a folder says that it is not empty
        while folder != top:
            folder.rmdir()
            folder = folder.parent
