"""An open container: its catalog, with every record that the catalog lacks applied to it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import closing

from sirf_core.container import layout
from sirf_core.container.contents import Contents
from sirf_core.container.description import Description
from sirf_core.container.magic import Magic
from sirf_core.container.records import Record
from sirf_core.errors import CatalogError, Damaged, NotFound, Refused
from sirf_core.model.entry import Entry
from sirf_core.model.events import Event
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Medium, Store


class Container:
    def __init__(self, store: Store, medium: Medium, magic: Magic) -> None:
        self.store, self.medium, self.magic = store, medium, magic
        self.description = Description()
        self.contents = Contents()
        self.catalog_size = 0
        self.catalog_mark = ""
        """The ``mark`` of the catalog as it was stored."""
        self.faults: list[Finding] = []
        """What only ``recover`` can put right. Nothing else writes while there is any."""
        self.unsealed = False
        """The catalog is from elsewhere or was edited, so records do not account for all of it."""
        self.behind = False
        """The stored catalog lacks something that ``contents`` has."""
        self.unreadable: dict[str, str] = {}
        """Why each record that could not be applied could not."""
        self.lost: set[str] = set()
        """The unreadable records that others build on. The rest may never have been finished."""
        self.highest_sequence = 0
        self.last_writer = ""
        """The container that the last applied record says it is of."""

    @property
    def name(self) -> str:
        """The location, as a person would give it."""
        return self.store.location.removeprefix("folder:")

    @property
    def state(self) -> State:
        return State.ERROR if self.faults else self.description.state

    @property
    def mark(self) -> str:
        """What tells this state from any other: the last commits, or else the catalog's digest."""
        return " ".join(sorted(self.description.last_commits)) or self.catalog_mark

    @property
    def landmark(self) -> str:
        """The key of an object that this container has and, where possible, no other does."""
        readable = self.description.last_commits & set(layout.list_records(self.store))
        return max(readable, default=self.magic.catalog_key)

    def require_sound(self) -> None:
        if self.faults:
            raise CatalogError(self.fault_message())

    def fault_message(self) -> str:
        first = self.faults[0]
        return f"{self.name}: {first.name}: {first.detail}; run sirf recover on it"

    def require_readable(self) -> None:
        if self.description.state is State.DESTROYED:
            raise Refused(f"{self.name} has been destroyed; sirf log still shows its history")

    def catch_up(self, also: Iterable[str] = ()) -> bool:
        """Apply the store's records that are not applied yet. Say whether there were any."""
        listed = {*layout.list_records(self.store), *also}
        return self.apply_records(listed, lambda key: Record.fetch(self.store, key))

    def apply_records(self, keys: Iterable[str], fetch: Callable[[str], Record]) -> bool:
        """Apply these records and all they build on, each after those before it."""
        waiting = sorted(keys, key=layout.record_order, reverse=True)
        applied, tried = False, set()
        while waiting:
            key = waiting.pop()
            self.highest_sequence = max(self.highest_sequence, layout.sequence_of(key))
            if self.description.includes(key) or key in tried:
                continue
            try:
                with closing(fetch(key)) as record:
                    earlier = [
                        k for k in record.header.previous if not self.description.includes(k)
                    ]
                    if untried := [k for k in earlier if k not in tried]:
                        waiting += [key, *untried]  # a listing may lag, so ask for them by name
                        continue
                    self.lost.update(earlier)
                    self.apply(record, record.items())
                    self.unreadable.pop(key, None)
                    applied = True
            except (NotFound, Damaged) as error:
                self.unreadable[key] = (
                    "it is missing" if isinstance(error, NotFound) else str(error)
                )
            tried.add(key)
        return applied

    def apply(self, record: Record, items: Iterable[Event | Entry], *, new: bool = False) -> None:
        self.behind, self.last_writer = True, record.header.container
        for item in items:
            if isinstance(item, Event):
                self.contents.note(item)
                if isinstance(cursor := item.extra.get("cursor"), str):
                    self.description.check_cursor = cursor
            else:
                self.take(item, new=new)
        self.contents.put(record.entry(), new=new)
        self.description.include(record.key, record.header.previous, record.header.description)

    def take(self, entry: Entry, *, new: bool) -> None:
        self.contents.put(entry, new=new)
        if entry.role != "content":
            self.description.refer(entry.role, entry.version_id)

    def record_faults(self, keys: Iterable[str]) -> list[Finding]:
        return [
            Finding(
                f"commit record {layout.sequence_of(key)}",
                key,
                "missing" if self.unreadable[key] == "it is missing" else "damaged",
                self.unreadable[key],
            )
            for key in sorted(keys)
        ]

    def close(self) -> None:
        self.contents.close()
