"""What the commands that protect and remove share: their choice of entries, and questions."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.container.versions import Selection, pick
from sirf_core.container.writer import Writer
from sirf_core.errors import Refused, Removed, UnknownVersion
from sirf_core.model import names as naming
from sirf_core.model.events import new_event
from sirf_core.results import ChangeResult

Confirm = Callable[[str], bool]


def ask(confirm: Confirm | None, question: str) -> None:
    if confirm and not confirm(question):
        raise Refused("the answer was no, so nothing was changed")


def checked_text(text: str, what: str) -> str:
    if not text.strip():
        raise Refused(f"{what} must not be empty")
    if naming.NOT_XML.search(text) or len(text) > 10_000:
        raise Refused(f"{what} must be plain text of at most 10,000 characters")
    return text


def every_version(selection: Selection, version: int | None) -> EntryMap:
    """Return all selected versions, tombstones too, or the one with that number of each name."""
    selection.require_all()
    chosen = EntryMap(e for found in selection for e in found if version in (None, e.version))
    if not chosen:
        pick(next(iter(selection)), version)
        raise UnknownVersion(f"there is no version {version}")
    return chosen


def as_names(names: Sequence[str] | str) -> Sequence[str]:
    found = [names] if isinstance(names, str) else names
    if not found or not all(found):
        raise Refused("give at least one name; for everything, give the pattern '*'")
    return found


def live_versions(writer: Writer, names: Sequence[str] | str, version: int | None) -> EntryMap:
    chosen = every_version(Selection(writer.container, as_names(names)), version)
    live = EntryMap(entry for entry in chosen if not entry.removed)
    if not live:
        raise Removed(f"{next(iter(chosen)).name} has been removed; only its tombstone is left")
    return live


def commit_policy(writer: Writer, detail: str, changed: EntryMap, result: ChangeResult) -> None:
    if not changed:
        return
    writer.commit(Change(new_event("policy assignment", detail), changed))
    result.changed = len(changed)
