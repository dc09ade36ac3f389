"""The page of ``status --report``."""

from __future__ import annotations

import os
from collections.abc import Iterable

from sirf_core.aid.status import CollectionStatus, StatusResult
from sirf_core.reports.page import CopyRow, Group, Tally, write_page
from sirf_core.units import count, format_size

_ACTIONS = {
    "suspect": (
        "Copies that are not what they were",
        "Find out who replaced, changed or formatted the copy. Until then it is not counted.",
    ),
    "damaged": ("Copies with damaged files", "Mend each with sirf repair."),
    "missing": ("Copies that have lost files", "Restore each with sirf repair."),
    "replace": (
        "Cartridges to replace",
        "Copy each to a new cartridge, verify that, and take the old one out with sirf untrack.",
    ),
    "unchecked": (
        "Copies whose last check was incomplete",
        "Remove the cause given, and run sirf verify again.",
    ),
    "expiring": (
        "Evidence to renew",
        "Run sirf evidence renew, with an authority whose certificate lasts longer.",
    ),
    "overdue": (
        "Copies overdue for a check",
        "Fetch each if it is on a shelf, and run sirf verify.",
    ),
}


def copy_rows(collection: CollectionStatus) -> list[CopyRow]:
    return [
        CopyRow(
            c.medium,
            c.label,
            collection.name,
            c.site,
            c.objects,
            c.bytes,
            c.oldest_check,
            c.summary,
        )
        for c in collection.copies
    ]


def _copies(number: int) -> str:
    return count(number, "verified copy", "verified copies")


def write_status_report(
    path: str | os.PathLike[str],
    result: StatusResult,
    ages: Iterable[tuple[str, int]],
    formats: Iterable[tuple[str | None, str | None, int, int]],
) -> None:
    tally = Tally()
    for minute, number in ages:
        tally.age(minute, number)
    for row in formats:
        tally.format(*row)
    collections, required = result.collections, result.required_copies
    wanted = _copies(required)
    short = [
        (
            item.name,
            f"Version {item.version} has {_copies(item.verified_copies)}. It belongs to the "
            f"collection {collection.name}.",
        )
        for collection in collections
        for item in collection.short
    ]
    groups = [
        Group(*texts, [(f.name, f.detail) for f in result.findings if f.status == status])
        for status, texts in _ACTIONS.items()
    ]
    known = {collection.name for collection in collections}
    sets = [
        (f.name, f.detail) for f in result.findings if f.status == "short" and f.name not in known
    ]
    if collections:
        groups.append(Group("Sets of tapes that are short", "Run sirf copy --span again.", sets))
    action = "Check or mend the copies named above, if any, or make another with sirf copy."
    groups.append(Group(f"Files with fewer than {wanted}", action, short))
    objects, copies = sum(c.objects for c in collections), sum(len(c.copies) for c in collections)
    if not collections:
        level, verdict, summary = (
            "unsure",
            "Nothing is tracked",
            "Enter containers with sirf track.",
        )
    elif short:
        level, verdict = "bad", "Some files do not have enough copies"
        verb = "has" if len(short) == 1 else "have"
        summary = f"{len(short):,} of {count(objects, 'file')} {verb} fewer than {wanted}."
    else:
        level = "unsure" if result.findings else "good"
        if any(finding.condition for finding in result.findings):
            level = "bad"
        verdict = (
            "Some copies need attention" if result.findings else "Every file has enough copies"
        )
        summary = f"Each of {count(objects, 'file')} has at least {wanted}."
    write_page(
        path,
        title="Preservation status",
        level=level,
        verdict=verdict,
        summary=summary,
        figures=[
            ("Collections", f"{len(collections):,}"),
            ("Copies", f"{copies:,}"),
            ("Files", f"{objects:,}"),
            ("Size", format_size(sum(c.bytes for c in collections))),
            ("Short of copies", f"{len(short):,}"),
        ],
        groups=groups,
        tally=tally,
        copies=[row for collection in collections for row in copy_rows(collection)],
        method="This is what the finding aid last saw; no container was read for it. A copy is "
        "verified if its last check was good and is not overdue, on a shelf or not.",
    )
