"""What a run of ``tend`` did and found, and the words for it."""

from __future__ import annotations

from typing import Literal

from msgspec import Struct

from sirf_core.aid.status import CollectionStatus
from sirf_core.results import Finding, Result
from sirf_core.units import count

Action = Literal["track", "stamp", "copy", "verify", "repair", "catalog", "none"]


class Step(Struct, frozen=True):
    """One thing that was done to a copy, or in a dry run would be."""

    collection: str
    location: str
    """Its name in the configuration."""
    action: Action
    detail: str
    files: int = 0

    def __str__(self) -> str:
        return f"@{self.location}: {self.detail}"


class Trouble(Finding, frozen=True):
    """``name`` is that of a file in the copy ``location``, or else of what is at fault."""

    collection: str | None = None
    location: str | None = None

    @property
    def head(self) -> str:
        is_inside = self.location and self.name != f"@{self.location}"
        where = f"@{self.location}: " if is_inside else ""
        return f"{self.status.replace('unchecked', 'not checked')}: {where}{self.name}:"

    def __str__(self) -> str:
        return f"{self.head} {self.detail}"


class TendResult(Result, kw_only=True):
    """``findings`` are what needs a person."""

    findings: list[Trouble] = []  # type: ignore[assignment]
    incidents: list[Trouble] = []
    """What is over, but should be known. Its status is ``made``, ``mended``, ``forked``,
    ``lapsed``, ``interrupted``, or ``earlier`` for what an earlier run could not tell of."""
    started: str
    dry_run: bool = False
    steps: list[Step] = []
    collections: list[CollectionStatus] = []
    """As ``status`` has them at the end."""
    report: str | None = None

    @property
    def verdict(self) -> str:
        if self.findings:
            verb = "needs" if len(self.findings) == 1 else "need"
            return f"{count(len(self.findings), 'finding')} {verb} a person"
        if number := sum(incident.status != "made" for incident in self.incidents):
            return f"all is well now, after {count(number, 'incident')}"
        return "all is well"
