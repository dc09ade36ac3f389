"""What an operator decides about ingest."""

from __future__ import annotations

from dataclasses import dataclass, fields
from pathlib import Path

from sirf_core.errors import Refused

DAY = 86400


@dataclass(frozen=True, kw_only=True)
class Rules:
    """Each is named like its option. Sizes are in bytes, and times in seconds."""

    schemas: Path | None = None
    virus_check: tuple[str, ...] = ()
    format_check: tuple[str, ...] = ()
    jhove: tuple[str, ...] = ()
    check_time: float = 6 * 3600
    max_unpacked: int = 100 << 30
    max_files: int = 100_000
    max_mets: int = 100 << 20
    settle_time: float = 1
    keep_reports: float = 20 * DAY
    keep_rejected: float = 10 * DAY

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), int | float) and value <= 0:
                raise Refused(f"--{field.name.replace('_', '-')} must be more than 0")
