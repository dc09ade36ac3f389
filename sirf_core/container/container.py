"""An open container: its catalog, with every record that the catalog lacks applied to it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from contextlib import closing
from enum import Enum, auto
from typing import TYPE_CHECKING

from sirf_core.container import layout
from sirf_core.container.checks import Sighting
from sirf_core.container.contents import Contents
from sirf_core.container.description import Description
from sirf_core.container.magic import Magic
from sirf_core.container.records import Record
from sirf_core.errors import CatalogError, Damaged, NotFound, Offline, Refused
from sirf_core.model.entry import HISTORY, Condition, Entry
from sirf_core.model.events import Event
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Medium, Store

if TYPE_CHECKING:
    from sirf_core.container.index import Index

_LAG = 100


class Health(Enum):
    """How far a container's own account of itself can be relied on."""

    SOUND = auto()
    FOREIGN = auto()
    """Other software wrote it, so it has no commit records. The first write takes it over."""
    REWRITTEN = auto()
    """Other software wrote our catalog again, and the records bear it out."""
    DAMAGED = auto()
    """It has ``faults``. It can be read, and only ``recover`` writes to it."""


class Container:
    def __init__(self, store: Store, medium: Medium, magic: Magic) -> None:
        self.store, self.medium, self.magic = store, medium, magic
        self.description = Description()
        self.contents = Contents()
        self.catalog_size = 0
        self.catalog_mark = ""
        """The ``mark`` of the catalog as it was stored."""
        self.faults: list[Finding] = []
        self.alert: str | None = None
        """Why the finding aid doubts that this is the container it last saw here."""
        self.unsealed = False
        """The catalog is from elsewhere, so records do not account for all of it."""
        self.is_plain = False
        """It only stands for the files of a volume, and nothing of it is stored."""
        self.catalog_is_offline = False
        """All that is known comes from the records, so their last could be lost unnoticed."""
        self.behind = False
        """The stored catalog lacks something that ``contents`` has."""
        self.unwritten: dict[str, bool] = {}
        """The records that the stored catalog lacks, and whether each is more than history."""
        self.recovered = False
        """One of them rebuilt the catalog, or took over one from elsewhere."""
        self.marks: dict[str, int] = {}
        """Each ``mark`` that ``contents`` has had, with the number of checks it had taken in."""
        self.unreadable: dict[str, Finding] = {}
        """What is wrong with each record that could not be applied."""
        self.lost: set[str] = set()
        """The unreadable records that others build on. The rest may never have been finished."""
        self.highest_sequence = 0
        self._took_more = False
        self.last_writer = ""
        """The container that the last applied record says it is of."""
        self.news: dict[str, Condition | None] = {}
        """How this command has found objects, until the finding aid is told."""
        self.asked_parity: float | None = None
        """The share of parity that this command is to leave it with, if it was given one."""
        self.first_own_commit: int | None = None
        """Checks from this commit on were made by this command, and so on this very copy."""

    def begin_at(self, description: Description, contents: Contents) -> None:
        """Take on the state that a sealed catalog has, or once had."""
        self.description, self.contents = description, contents
        self.catalog_mark = self.mark
        self.marks = {self.mark: 0}

    def rest_on(self, stored: Container) -> None:
        """Take over the state of the same container, which was opened again."""
        stored.contents.sightings = self.contents.sightings
        self.close()
        self.description, self.contents, self.marks = (
            stored.description,
            stored.contents,
            stored.marks,
        )
        self.catalog_size, self.catalog_mark = stored.catalog_size, stored.catalog_mark
        self.behind, self.unwritten = stored.behind, stored.unwritten
        self.highest_sequence = max(self.highest_sequence, stored.highest_sequence)

    @property
    def index(self) -> Index | None:
        return self.contents.index

    def lag_is_harmless(self, since: int = 0) -> bool:
        """Say whether the commits from a number on are no reason to write a large catalog again."""
        recent = (more for key, more in self.unwritten.items() if layout.sequence_of(key) >= since)
        is_large = self.catalog_size >= layout.LARGE_CATALOG
        return is_large and len(self.unwritten) <= _LAG and not any(recent)

    @property
    def name(self) -> str:
        """The location, as a person would give it."""
        return name_of(self.store)

    @property
    def health(self) -> Health:
        if self.faults:
            return Health.DAMAGED
        if not self.unsealed:
            return Health.SOUND
        return Health.REWRITTEN if self.description.last_commits else Health.FOREIGN

    @property
    def state(self) -> State:
        return State.ERROR if self.faults else self.description.state

    @property
    def next_commit(self) -> int:
        """No commit that is made from now on has a lower number."""
        named = map(layout.sequence_of, self.description.last_commits)
        return max([self.highest_sequence, *named]) + 1

    @property
    def mark(self) -> str:
        """What tells this state from any other: the last commits, or else the catalog's digest."""
        return " ".join(sorted(self.description.last_commits)) or self.catalog_mark

    @property
    def landmark(self) -> str:
        """The key of an object that this container has and, where possible, no other does."""
        readable = self.description.last_commits & set(layout.list_records(self.store))
        return max(readable, default=self.magic.catalog_key)

    def has_record(self, key: str) -> bool:
        """Say whether a record from anywhere is among those that the container builds on."""
        if self.description.names(key):
            return True
        return self.description.includes(key) and any(self.contents.named([key]))

    def stamps(self) -> list[Entry]:
        return [entry for entry in self.contents.find((), ["evidence"]) if entry.role == "evidence"]

    def require_sound(self) -> None:
        if self.faults:
            raise CatalogError(self.fault_message())

    def require_catalog(self) -> None:
        if self.catalog_is_offline:
            raise Offline(
                f"{self.name}: its catalog is offline, so nothing is changed; sirf verify "
                "--restore TIER asks for it, and sirf recover writes it anew from the records"
            )

    def fault_message(self) -> str:
        first = self.faults[0]
        return f"{self.name}: {first.name}: {first.detail}; run sirf recover on it"

    def require_state(self, states: Collection[State]) -> None:
        if self.state not in states:
            raise Refused(
                f"{self.name} is {self.state.name.lower()}, so it cannot be changed this way"
            )

    def require_readable(self) -> None:
        if self.description.state is State.DESTROYED:
            raise Refused(f"{self.name} has been destroyed; sirf log still shows its history")

    def require_bytes(self) -> None:
        self.require_readable()
        if self.medium.cartridge and not self.medium.cartridge.is_present:
            raise Refused(f"{self.name} is only an index; give the cartridge or its image")

    def notice(self, findings: Iterable[Finding]) -> None:
        """Keep the damage that was met in this container's objects.

        Entries show it from now on, the next commit records it, and the finding aid is told.
        """
        for finding in findings:
            if finding.version_id and (condition := finding.condition):
                self.news[finding.version_id] = condition
                sighting = Sighting(self.next_commit - 1, condition)
                self.contents.sightings[finding.version_id] = sighting

    def catch_up(self, also: Iterable[str] = ()) -> bool:
        """Apply the store's records that are not applied yet. Say whether there were any."""
        listed = layout.list_records(self.store, self.description.unlisted_up_to)
        return self.apply_records({*listed, *also})

    def apply_records(
        self, keys: Iterable[str], fetch: Callable[[str], Record] | None = None
    ) -> bool:
        """Apply these records and all they build on, each after those before it."""
        waiting = sorted(keys, key=layout.record_order, reverse=True)
        applied, tried = False, set()
        while waiting:
            key = waiting.pop()
            self.highest_sequence = max(self.highest_sequence, layout.sequence_of(key))
            if self.description.includes(key) or key in tried:
                continue
            try:
                with closing(fetch(key) if fetch else Record.fetch(self.store, key)) as record:
                    earlier = [
                        k for k in record.header.previous if not self.description.includes(k)
                    ]
                    if untried := [k for k in earlier if k not in tried]:
                        waiting += [key, *untried]  # a listing may lag, so ask for them by name
                        continue
                    self.lost.update(earlier)
                    self.apply(record, record.items())
                    self.notice(record.bad_replicas)
                    self.unreadable.pop(key, None)
                    applied = True
            except NotFound:
                self.unreadable[key] = record_fault(key)
            except Damaged as error:
                self.unreadable[key] = record_fault(key, error)
            tried.add(key)
        # A record that a later one has written off is accounted for by that one.
        for entry in list(self.contents.named(self.unreadable) if applied else ()):
            if entry.removed:
                del self.unreadable[entry.version_id]
                self.lost.discard(entry.version_id)
        return applied

    def apply(self, record: Record, items: Iterable[Event | Entry], *, new: bool = False) -> None:
        header, description, events = record.header, self.description, []
        self.behind, self.last_writer = True, header.container
        for item in items:
            if isinstance(item, Event):
                events.append(item)
            else:
                self.take(item, new=new)
        self.recovered |= any(event.type in ("recovery", "accession") for event in events)
        self.unwritten[record.key] = (
            self._took_more or header.description is not None or any(e.failed for e in events)
        )
        self._took_more = False
        self.contents.checks.note(events, header.sequence)
        self.contents.put(record.entry(), new=new)
        description.include(record.key, header.previous, header.description)
        description.format = max(description.format, header.format)
        if self.marks:
            self.marks[self.mark] = self.contents.checks.taken

    def take(self, entry: Entry, *, new: bool) -> None:
        self._took_more |= entry.role not in HISTORY
        self.contents.put(entry, new=new)
        if entry.role != "content":
            self.description.refer(entry.role, entry.version_id)

    def record_faults(self, keys: Iterable[str]) -> list[Finding]:
        return [self.unreadable[key] for key in sorted(keys)]

    def close(self) -> None:
        self.contents.close()


def name_of(store: Store) -> str:
    return store.location.removeprefix("folder:")


def record_fault(key: str, damage: Damaged | None = None) -> Finding:
    name = f"commit record {layout.sequence_of(key)}"
    if damage is None:
        return Finding(name, key, "missing", "it is missing")
    return Finding(name, key, "damaged", str(damage))
