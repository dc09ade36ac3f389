"""Going through the cartridges of a library, one at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping

from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.rows import Copy
from sirf_core.container import layout
from sirf_core.errors import Damaged, Full, NotFound, Refused
from sirf_core.model.names import from_bytes
from sirf_core.results import Finding
from sirf_core.store import Store
from sirf_core.transfer.plan import CopyResult

_ADDED_UP = (
    *("files", "moved", "updated", "mended", "removed", "removals", "forks", "bytes_stored"),
    *("bytes_read_back", "parity_bytes", "findings", "notes", "updated_by_kind", "removed_by_kind"),
)


def tracked_in(aid: FindingAid, library: Mapping[str, Store]) -> dict[str, Copy]:
    """Return what the finding aid takes each cartridge for, without loading any.

    A library names a cartridge by its barcode, which is its serial and often a mark of its type.
    """
    copies, found = [c for c in aid.copies() if c.volume and not c.reformatted], {}
    for name, tape in library.items():
        path = os.fsencode(tape.local_path or "")
        named = [copy for copy in copies if (copy.serial or copy.label) in (name, name[:6])]
        there = [copy for copy in copies if copy.path == path]
        if fitting := [copy for copy in named if copy in there] or named or there:
            found[name] = fitting[-1]
    return found


def span_over(
    library: Mapping[str, Store],
    set_id: str,
    copy: Callable[[Store], CopyResult],
    *,
    visit_all: bool,
) -> CopyResult:
    """Add to the set's last tape, or with ``visit_all`` to each, and then to blank cartridges."""
    with open_aid() as aid:
        tracked = tracked_in(aid, library)
    members = sorted(
        (c.span_number or 0, name) for name, c in tracked.items() if c.span_set == set_id
    )
    ours = [name for _, name in (members if visit_all else members[-1:])]
    total, remaining, passed_over = CopyResult(), None, list[str]()
    for name, tape in _candidates(library, tracked, ours, passed_over):
        try:
            result = copy(tape)
        except Refused as error:
            if name not in ours:
                raise
            passed_over.append(f"{name} was passed over: {error}")
        except (Damaged, Full) as error:
            status = "damaged" if isinstance(error, Damaged) else "failed"
            total.findings.append(Finding(name, None, status, str(error)))
            remaining = remaining or 1
        else:
            _add(total, name, result)
            remaining = result.remaining
            if result.tapes_needed is not None or not (remaining or name in ours[:-1]):
                break
    else:
        if remaining is None:
            raise Full("the library has no blank cartridge that can be written; format one")
        total.notes.append("the library has no more blank cartridges")
    total.remaining, total.findings = remaining or 0, list(dict.fromkeys(total.findings))
    total.notes = list(dict.fromkeys(passed_over + total.notes))
    return total


def _candidates(
    library: Mapping[str, Store], tracked: Mapping[str, Copy], ours: list[str], notes: list[str]
) -> Iterator[tuple[str, Store]]:
    """A cartridge that is tracked may have been formatted since, but is looked at last."""
    rest = sorted((name for name in library if name not in ours), key=lambda name: name in tracked)
    for name in (*ours, *rest):
        with library[name] as tape:
            try:
                medium = tape.describe()
                # Another cartridge may have come into that place.
                is_ours = name in ours and medium.identifier == from_bytes(tracked[name].place)
                why = medium.read_only
                is_used = not is_ours and any(map(layout.is_occupant, tape.list()))
            except (Damaged, NotFound, Refused) as error:
                why, is_used = str(error), False
            if why and not is_used:
                notes.append(f"{name} was passed over: {why}")
            elif not is_used:
                yield name, tape


def _add(total: CopyResult, name: str, result: CopyResult) -> None:
    for field in _ADDED_UP:
        setattr(total, field, getattr(total, field) + getattr(result, field))
    # Every tape of a set has all the folders and links.
    total.folders, total.links = max(total.folders, result.folders), max(total.links, result.links)
    total.stamps = max(total.stamps, result.stamps)
    total.span_number = result.span_number or total.span_number
    total.tapes_needed = result.tapes_needed
    if result.files or result.moved or result.updated or result.mended or result.removed:
        total.cartridges.append(name)
