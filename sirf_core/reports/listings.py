"""Entries as the rows of ``ls --json`` and ``ls --csv``."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from typing import IO, Any

from sirf_core.model import names, times
from sirf_core.model.entry import Entry

_COLUMNS = (
    *("name", "kind", "size", "version", "modified", "created", "media_type", "format_id"),
    *("sha256", "other_digests", "version_id", "logical_id", "parent_id", "identifiers"),
    *("retain_until", "holds", "last_check", "target", "message"),
)


def as_row(entry: Entry) -> dict[str, Any]:
    """Return what ``ls --json`` says of an entry."""
    return {
        "name": entry.name,
        "kind": entry.kind,
        "size": entry.size if entry.kind == "file" else 0,
        "version": entry.version,
        "version_id": entry.version_id,
        "logical_id": entry.logical_id,
        "parent_id": entry.parent_id,
        "digests": entry.digests,
        "key": entry.key if entry.has_bytes else None,
        "offset": entry.offset if entry.has_bytes else None,
        "role": entry.role,
        "created": entry.created,
        "modified": None if entry.mtime_ns is None else times.from_nanoseconds(entry.mtime_ns),
        "mtime_ns": entry.mtime_ns,
        "mode": entry.mode,
        "target": entry.target,
        "media_type": entry.media_type,
        "format_id": entry.format_id,
        "packaging": entry.packaging,
        "message": entry.message,
        "originators": [{"algorithm": name, "originator": who} for name, who in entry.originators],
        "identifiers": entry.identifiers,
        "relations": entry.relations,
        "extensions": entry.extensions,
        "retain_until": entry.retain_until,
        "holds": entry.active_holds,
        "removed": entry.removed,
        "left": entry.has_left,
        "moved_from": entry.moved_from,
        "condition": entry.condition if entry.has_bytes else None,
    }


def write_csv(entries: Iterable[Entry], file: IO[bytes]) -> None:
    """Write UTF-8 with a byte-order mark, without which spreadsheets assume a code page."""
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    try:
        table = csv.writer(text)
        table.writerow(_COLUMNS)
        for entry in entries:
            row = as_row(entry) | {
                "sha256": entry.digests.get("sha256"),
                "other_digests": " ".join(
                    f"{k}:{v}" for k, v in entry.digests.items() if k != "sha256"
                ),
                "identifiers": " ".join(identifier.value for identifier in entry.identifiers),
                "holds": " ".join(entry.active_holds),
                "last_check": entry.checked,
            }
            table.writerow([_inert(row[column]) for column in _COLUMNS])
    finally:
        text.detach()


def _inert(value: object) -> object:
    """Keep a spreadsheet from taking text for a formula."""
    if not isinstance(value, str):
        return value
    risky = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r", "'"))
    return f"'{names.readable(value)}" if risky else names.readable(value)
