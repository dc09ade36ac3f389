"""Stored objects that hold no live entry."""

from __future__ import annotations

from msgspec import Struct

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.model.identifiers import GENERATED
from sirf_core.results import Result
from sirf_core.units import count


class Leftover(Struct, frozen=True):
    key: str
    size: int
    status: str
    """``removed``, ``removable``, ``too recent``, ``kept``, or ``foreign`` for what we never
    touch."""
    detail: str = ""
    """What it is or why it is kept, where that is known."""


def find_leftovers(container: Container, before: float | None) -> dict[str, Leftover]:
    """Describe the stored objects that hold no live entry, in key order."""
    store, found = container.store, {}
    strays = {*layout.stored_keys(store), *layout.list_records(store)}
    strays -= {container.magic.catalog_key, *container.unreadable}
    removed: dict[str, str] = {}
    for entry in container.contents:
        if entry.key in strays and entry.kind == "file":
            if entry.has_bytes:
                strays.remove(entry.key)
            else:
                removed.setdefault(entry.key, f"the removed {entry.name}")
    for key in sorted(strays):
        is_ours = key in removed or GENERATED.fullmatch(key)
        try:
            stat = store.stat(key)
        except NotFound:
            continue
        except (Refused, Damaged) as error:
            found[key] = Leftover(key, 0, "kept" if is_ours else "foreign", str(error))
            continue
        is_recent = before is not None and (stat.modified is None or stat.modified >= before)
        is_recent &= not layout.is_parity(key)  # which could bring back what has been erased
        status = "foreign" if not is_ours else "too recent" if is_recent else "removable"
        found[key] = Leftover(key, stat.size, status, removed.get(key, ""))
    return found


def note_leftovers(container: Container, result: Result) -> None:
    """Say after a removal that an interrupted run may have stored the same bytes once more."""
    if not container.store.capabilities.erases:
        return
    found = find_leftovers(container, None).values()
    named = {finding.name for finding in result.findings}
    if left := [item for item in found if item.status == "removable" and item.key not in named]:
        result.notes.append(
            f"{container.name} also has {count(len(left), 'leftover')} of interrupted runs, where "
            "the removed bytes may still be; sirf gc lists leftovers, and can erase them"
        )
