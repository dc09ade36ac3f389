"""``diff``: how the catalogs of two copies differ."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sirf_core.container.container import Container
from sirf_core.container.creation import is_claimed
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location, store_at
from sirf_core.container.versions import Selection
from sirf_core.errors import NotFound, Refused
from sirf_core.fixity.visits import reading
from sirf_core.model import times
from sirf_core.model.entry import Entry, same_object
from sirf_core.results import DiffResult, Finding

_COMPARED = {
    **{
        name: name
        for name in ("name", "mode", "packaging", "identifiers", "relations", "extensions")
    },
    "retain_until": "retention",
    "active_holds": "holds",
    "mtime_ns": "modified",
    "format_id": "format",
    "has_left": "left the source",
}


def diff(a: Location, b: Location) -> DiffResult:
    """Compare what two catalogs say of every version. Stored bytes are for ``verify`` to check."""
    result = DiffResult()
    with reading(a, result.findings) as first, reading(b, result.findings) as second:
        others = EntryMap(_numbered(second))
        for one in _numbered(first):
            other = others.get(one.version_id)
            others.ids.discard(one.version_id)
            found = list(_differences(one, other)) if other else list(_alone(one, "A"))
            result.findings += found
            if other is not None and not found:
                result.same += 1
                if not one.removed:
                    result.same_by_kind.add(one)
        result.findings += (finding for entry in others for finding in _alone(entry, "B"))
    result.findings.sort(key=lambda finding: finding.name)
    return result


def is_container(location: str) -> bool:
    """Say whether a location is to be taken for a container, and not for files to be kept."""
    with store_at(location) as store:
        if store.local_path is None or store.named:
            return True
        with suppress(NotFound, Refused):
            return is_claimed(store)
    return False


def _numbered(container: Container) -> Iterator[Entry]:
    selection = Selection(container, roles=("content", "manifest"))
    return (entry for versions in selection for entry in versions)


def _alone(entry: Entry, side: str) -> Iterator[Finding]:
    what = "the tombstone of version" if entry.removed else "version"
    yield Finding(entry.name, entry.version_id, f"only in {side}", f"{what} {entry.version}")


def _differences(one: Entry, other: Entry) -> Iterator[Finding]:
    if not same_object(one, other):
        yield Finding(one.name, one.version_id, "conflict", "the same version has other digests")
        return
    details = []
    if bool(one.removed) != bool(other.removed):
        details.append(f"removed in {'A' if one.removed else 'B'} only")
    elif not one.removed:
        for field in _COMPARED:
            if (here := getattr(one, field)) != (there := getattr(other, field)):
                label = _COMPARED[field]
                details.append(f"{label}: {_shown(field, here)} in A, {_shown(field, there)} in B")
        sides = (("A", one), ("B", other))
        details += [f"last found {e.condition} in {side}" for side, e in sides if e.condition]
    if details:
        yield Finding(one.name, one.version_id, "differs", "; ".join(details))


def _shown(field: str, value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(str(getattr(item, "value", item)) for item in value) or "none"
    if value is not None and field == "mtime_ns":
        return f"{times.from_nanoseconds(value).removesuffix('Z')}.{value % 10**9:09}Z"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:04o}" if field == "mode" else str(value)
