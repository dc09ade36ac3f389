"""What ``add`` reports, and its tally of how a source differs from what was stored."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from enum import StrEnum

from msgspec import Struct, field

from sirf_core.model.counts import Counts
from sirf_core.model.entry import Entry
from sirf_core.results import WriteResult
from sirf_core.units import count


class Status(StrEnum):
    NEW = "new"
    CHANGED = "changed"
    MOVED = "moved"
    GONE = "gone"
    BACK = "back"
    UPDATED = "updated"
    UNCHANGED = "unchanged"


class Difference(Struct, frozen=True, gc=False):
    name: str
    kind: str
    status: Status
    moved_from: str | None = None


class AddResult(WriteResult, kw_only=True):
    files: int = 0
    """Files stored, as new objects or as new versions."""
    folders: int = 0
    links: int = 0
    new_versions: int = 0
    updated: int = 0
    """Entries whose bytes are the same, but whose times, mode or metadata changed."""
    updated_by_kind: Counts = field(default_factory=Counts)
    unchanged: int = 0
    unchanged_by_kind: Counts = field(default_factory=Counts)
    mended: int = 0
    """Stored objects that were damaged or missing, and have their bytes again."""
    suspect: list[str] = []
    """Files whose bytes changed though their size and time did not, as when a source rots."""
    unlisted: list[str] = []
    """Files that the checksum list leaves out."""
    composite: str | None = None
    """The version identifier of the manifest, for a bag or another composite."""
    moved: int = 0
    """Files that have a new name, and whose bytes were stored already."""
    gone: int = 0
    """Files and links that have left the source since the last add, and were not moved."""
    gone_by_kind: Counts = field(default_factory=Counts)
    """The same, and the folders that have left."""
    changes: list[Difference] | None = None
    """If asked for, all that is not unchanged, in name order."""
    dry_run: bool = False


class Tally:
    def __init__(self, tops: Sequence[str], *, itemize: bool) -> None:
        self._only_top = tops[0] if len(tops) == 1 else None
        self._files = Counter[tuple[str, Status]]()
        self._items: dict[str, Difference] | None = {} if itemize else None

    def note(self, entry: Entry, status: Status) -> None:
        if entry.kind == "file":
            self._files[self._only_top or entry.name.partition("/")[0], status] += 1
        if self._items is None:
            return
        if status is Status.UNCHANGED:
            self._items.pop(entry.name, None)
        else:
            origin = entry.moved_from if status is Status.MOVED else None
            self._items[entry.name] = Difference(entry.name, entry.kind, status, origin)

    def changes(self, result: AddResult) -> list[Difference] | None:
        if self._items is None:
            return None
        failed = {finding.name for finding in result.findings}
        return [self._items[name] for name in sorted(self._items.keys() - failed)]

    def strangers(self) -> Iterator[str]:
        """Describe each folder that has next to nothing in common with the stored one."""
        for top in sorted({top for top, _ in self._files}):
            new, changed, moved, gone, back, updated, same = (self._files[top, s] for s in Status)
            kept, lost = moved + back + updated + same, changed + gone
            if 10 * kept < lost and (gone or changed + new > 1):
                yield (
                    f"{top} may be another folder than the one that is stored under that name: of "
                    f"its {count(kept + lost, 'earlier file')}, {changed:,} differ and {gone:,} "
                    "are not there"
                )
