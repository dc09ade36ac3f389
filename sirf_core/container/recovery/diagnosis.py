"""What is left of a container's account of itself. Nothing here writes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import IO

from sirf_core.catalog.sealed import SealedCatalog
from sirf_core.container import audit, layout
from sirf_core.container.container import Container, record_fault
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import Magic, fault_in_either_form, read_magic
from sirf_core.container.opening import (
    fetch_catalog,
    find_magic,
    guess_catalog_key,
    is_borrowed,
    no_container,
    unsealed_magic_fault,
)
from sirf_core.container.records import is_own_record
from sirf_core.container.recovery import salvage
from sirf_core.container.unlocking import encrypted_witnesses, unlocked
from sirf_core.errors import CatalogError, Damaged, NotFound, Offline
from sirf_core.model.identifiers import GENERATED
from sirf_core.store import Store


class CatalogState(Enum):
    SEALED = auto()
    FOREIGN = auto()
    """Other software wrote it, or wrote ours again."""
    BORROWED = auto()
    """It is that of another container."""
    DAMAGED = auto()
    GONE = auto()


class Diagnosis:
    def __init__(self, store: Store, consult: Callable[[Container, str | None], None]) -> None:
        """``consult`` may add what else is known of the objects, given ``container_id``."""
        magic, fault = find_magic(store, doubting=True)
        store = unlocked(store, magic.recipients)
        blank = Container(store, store.describe(), magic)
        self.file: IO[bytes] | None = None
        """The stored catalog."""
        self.old: Description | None = None
        self.listed = EntryMap()
        """What can be read of its entries."""
        self.is_whole = self.is_offline = False
        records = layout.list_records(store)
        self.catalog = self._read_catalog(blank, records)
        self.is_own = self.catalog is not CatalogState.BORROWED
        self.named: set[str] = self.old.last_commits if self.old and self.is_own else set()
        self.container = audit.replay(blank, self.named.union(records))
        """The sum of the records that can be read."""
        if self.is_offline and (self.container.unreadable or not records):
            raise Offline(
                f"{blank.name}: its catalog is offline, and may be all that is left of a lost "
                "commit record; ask for it first with sirf verify --restore TIER"
            )
        described = (self.container.description, self.old if self.is_own else None)
        self.container_id = next((each.id for each in described if each and each.identifier), None)
        """None if it is lost, and the container will get another."""
        consult(self.container, self.container_id)
        self.recorded = EntryMap(self.container.contents)
        for entry in self.listed if self.is_own else ():
            if is_own_record(entry) and not entry.removed and entry.key not in self.recorded.ids:
                self.container.unreadable.setdefault(entry.key, record_fault(entry.key))
        self.container.unsealed = self.catalog is CatalogState.FOREIGN
        if not fault and (fault := unsealed_magic_fault(self.container)):
            self.container.magic = Magic.new(magic.catalog_key)
        self.container.unsealed = False
        self.magic_fault = fault or fault_in_either_form(store, magic)

    def _read_catalog(self, blank: Container, records: list[str]) -> CatalogState:
        try:
            self.file = fetch_catalog(blank, fresh=True)
            self.old, self.listed, self.is_whole = salvage.read_what_is_left(self.file)
            is_sealed = SealedCatalog.of(self.file) is not None
        except NotFound:
            return CatalogState.GONE
        except Offline:
            self.is_offline = True
            return CatalogState.GONE
        except Damaged:
            return CatalogState.DAMAGED
        if not (self.old and self.is_whole):
            return CatalogState.DAMAGED
        if not is_sealed:
            return CatalogState.DAMAGED if self.old.was_sealed else CatalogState.FOREIGN
        if is_borrowed(blank.store, self.old, self.listed, records):
            return CatalogState.BORROWED
        return CatalogState.SEALED

    @property
    def is_behind(self) -> bool:
        """The catalog is older than the last record."""
        return not self.container.description.last_commits <= self.named | self.listed.ids

    def lost_records(self, *, write_off: bool) -> list[str]:
        container = self.container
        # A server may have torn a record that nothing names, and then it never counted.
        surely = write_off or container.store.capabilities.locks or not self.is_whole
        named = container.lost | self.named | self.listed.ids
        return [key for key in container.unreadable if surely or key in named]

    def close(self) -> None:
        if self.file:
            self.file.close()


def require_traces(store: Store) -> None:
    """Never turn a folder of other things into a container."""
    try:
        medium = store.describe()
    except NotFound as error:
        raise no_container(store) from error
    with suppress(CatalogError):
        if read_magic(store):
            return
    if layout.list_records(store) or any(map(GENERATED.fullmatch, store.list())):
        return
    if encrypted_witnesses(store):
        return
    probe = Container(store, medium, Magic.new(guess_catalog_key(store)))
    with suppress(NotFound, Damaged), fetch_catalog(probe) as file:
        if salvage.read_what_is_left(file)[0]:
            return
    raise no_container(store, ", nor a trace of one")
