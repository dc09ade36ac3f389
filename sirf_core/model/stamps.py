"""What the entry of a stamp repeats of it, so that most questions need not read the stamp."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from sirf_core.model import times
from sirf_core.model.entry import Entry, Extension

RENEWED_BY = "renewedBy"
"""The role of the relation from a stamp to a renewal of its token."""
WARNING_DAYS = 90
_ORGANIZATION = "sirf-evidence"


class Summary(NamedTuple):
    kind: str
    expires: str
    """When the certificate of its token does."""
    first: str
    last: str
    """Of the UUIDs that it covers, the least and the greatest. Both are empty if there is none."""

    def as_extensions(self) -> tuple[Extension, ...]:
        pairs = zip(self._fields, self, strict=True)
        return tuple(sorted(Extension(_ORGANIZATION, key, value) for key, value in pairs if value))


def summary_of(entry: Entry) -> Summary | None:
    """An entry that ``recover`` made from the stored object alone has none."""
    given = {e.key: e.value for e in entry.extensions if e.organization == _ORGANIZATION}
    return Summary(*(given.get(key, "") for key in Summary._fields)) if "kind" in given else None


def expiry_of(entry: Entry) -> str:
    """One that is not known is empty, and so counts as the earliest."""
    summary = summary_of(entry)
    return summary.expires if summary else ""


def unrenewed(stamps: Iterable[Entry]) -> list[Entry]:
    """Return the stamps that need renewing in their turn.

    A renewal relieves a stamp only if it is there, is not hurt, and lasts at least as long.
    """
    live = [entry for entry in stamps if entry.has_bytes and not entry.is_lost]
    good = {entry.version_id: expiry_of(entry) for entry in live if not entry.condition}
    return [
        entry
        for entry in live
        if not any(
            item.role == RENEWED_BY and item.value in good and good[item.value] >= expiry_of(entry)
            for item in entry.relations
        )
    ]


def in_days(days: int) -> str:
    return times.stamp(datetime.fromisoformat(times.now()) + timedelta(days=days))
