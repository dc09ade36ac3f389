"""Holding a catalog against the sum of its commit records."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Record
from sirf_core.model.entry import Entry, facts
from sirf_core.model.states import State
from sirf_core.results import Finding


def replay(
    like: Container,
    keys: Iterable[str] | None = None,
    fetch: Callable[[str], Record] | None = None,
) -> Container:
    """Return the container that these records add up to, or all the listed ones."""
    rebuilt = Container(like.store, like.medium, like.magic)
    rebuilt.apply_records(layout.list_records(like.store) if keys is None else keys, fetch)
    return rebuilt


def claims(container: Container) -> tuple[State, str]:
    """Return what a catalog says of the container itself that its records must bear out."""
    return container.description.state, container.description.identifier


def disagreements(
    claimed: tuple[State, str], entries: EntryMap, rebuilt: Container
) -> Iterator[Finding]:
    """Yield what the records say and the catalog, with these entries, does not."""
    for recorded in rebuilt.contents.changes():  # which is all, and no fact depends on a check
        listed = entries.get(recorded.version_id)
        if listed is None:
            yield _finding(recorded, "the commit records hold this entry but the catalog does not")
        elif listed != recorded and facts(listed) != facts(recorded):
            fields = ", ".join(differing(listed, recorded))
            yield _finding(recorded, f"its catalog entry differs from the commit records: {fields}")
    if rebuilt.description.identifier and claimed != claims(rebuilt):
        detail = "the container's state or identifier differs from the commit records"
        yield Finding(rebuilt.magic.catalog_key, None, "damaged", detail)


def unrecorded(entries: EntryMap, rebuilt: Container) -> Iterator[Finding]:
    """Yield the entries that no record holds."""
    recorded = rebuilt.contents.version_ids()
    for version_id in entries.ids:
        if version_id not in recorded:
            yield _finding(entries[version_id], "its catalog entry is in no commit record")


def _finding(entry: Entry, detail: str) -> Finding:
    return Finding(entry.name, entry.version_id, "damaged", detail)


def differing(one: Entry, other: Entry) -> list[str]:
    """Return the facts on which two states of an entry differ."""
    one, other = facts(one), facts(other)
    return [name for name in Entry.__struct_fields__ if getattr(one, name) != getattr(other, name)]
