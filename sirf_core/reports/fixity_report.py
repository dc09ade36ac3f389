"""The page of ``verify --report``."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable

from sirf_core.aid.status import CollectionStatus
from sirf_core.container.container import Container
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.reports.page import CopyRow, Group, Tally, write_page
from sirf_core.reports.status_report import copy_rows
from sirf_core.results import VerifyResult
from sirf_core.units import count, format_size

_ACTIONS = {
    "damaged": (
        "Damaged",
        "These no longer have the bytes that were stored. Mend them with sirf "
        "repair, or as the detail says, and have the medium examined.",
    ),
    "missing": (
        "Missing",
        "These are gone from this copy. Restore them from another with sirf repair.",
    ),
    "unchecked": (
        "Not checked",
        "Nothing is known to be wrong with these. Remove the cause given, and run the check again.",
    ),
}


def write_fixity_report(
    path: str | os.PathLike[str],
    container: Container,
    entries: Iterable[Entry],
    good: Collection[str],
    result: VerifyResult,
    hurt_elsewhere: int,
    tracked: Iterable[CollectionStatus],
) -> None:
    """``hurt_elsewhere`` counts known damage outside the names that were checked."""
    tally, now, description = Tally(), times.now(), container.description
    bad = {finding.version_id for finding in result.findings if finding.condition}
    objects, size, oldest = 0, 0, now
    for entry in entries:
        if (
            entry.role == "content"
            and entry.has_bytes
            and (entry.version_id in good or not entry.is_lost)
        ):
            just_now = entry.version_id in good or (entry.version_id in bad and not entry.condition)
            checked = now if just_now else entry.checked if entry.digests else None
            tally.age(checked)
            tally.format(entry.media_type, entry.format_id, 1, entry.size or 0)
            objects, size, oldest = (
                objects + 1,
                size + (entry.size or 0),
                min(oldest, checked or ""),
            )
    if hurt := result.damaged + result.missing + hurt_elsewhere:
        level, verdict = "bad", "Damage was found"
        summary = f"{count(hurt, 'object')} damaged or missing; {count(result.ok, 'file')} intact."
    elif result.unchecked:
        level, verdict = "unsure", "The check is incomplete"
        summary = f"{count(result.ok, 'file')} intact; {result.unchecked:,} could not be checked."
    elif result.ok < objects:
        level, verdict = "good", "Every file that was checked is intact"
        summary = f"This run took {result.ok:,} of {count(objects, 'file')}, and found no change."
    else:
        level = "good"
        verdict = (
            "Every file that is left is intact" if result.written_off else "Every file is intact"
        )
        summary = f"{count(result.ok, 'file')} hashed just now, with no change since storing."
    if result.written_off:
        summary += f" {count(result.written_off, 'object')} lost earlier, and written off."
    medium, collection = container.medium, description.collection_name
    label = medium.label or os.path.basename(container.name)
    state = "damaged" if hurt else "good"
    this = CopyRow(medium.kind, label, collection, "", objects, size, oldest or None, state)
    methods = ", ".join(
        f"{number:,} by {name}" for name, number in result.methods.items() if number
    )
    groups = [
        Group(*texts, [(f.name, _shortened(f.detail)) for f in result.findings if f.status == kind])
        for kind, texts in _ACTIONS.items()
    ]
    if hurt_elsewhere:
        row = count(hurt_elsewhere, "object"), "found damaged or missing, and not mended yet"
        groups.append(Group("Known from earlier checks", "Run sirf verify without names.", [row]))
    write_page(
        path,
        title=f"Fixity report on {collection} at {container.name}",
        level=level,
        verdict=verdict,
        summary=summary,
        figures=[
            ("Intact", f"{result.ok:,}"),
            ("Damaged", f"{result.damaged:,}"),
            ("Missing", f"{result.missing:,}"),
            ("Not checked", f"{result.unchecked:,}"),
            *([("Left to later runs", f"{result.deferred:,}")] if result.deferred else []),
            *([("Written off", f"{result.written_off:,}")] if result.written_off else []),
            ("Size", format_size(size)),
        ],
        groups=groups,
        tally=tally,
        copies=_with_tracked_copies(this, container, tracked),
        method=f"Files were checked by hashing all their bytes ({methods or 'none'}).",
    )


def _with_tracked_copies(
    this: CopyRow, container: Container, tracked: Iterable[CollectionStatus]
) -> list[CopyRow]:
    for collection in tracked:
        if collection.id == container.description.collection_id:
            is_tracked = any(copy.location == container.name for copy in collection.copies)
            return copy_rows(collection) if is_tracked else [*copy_rows(collection), this]
    return [this]


def _shortened(detail: str) -> str:
    """The start of a digest is enough for a reader to see that two differ."""
    return re.sub(r"(?<= )([0-9a-f]{12})[0-9a-f]{20,}", r"\1…", detail)
