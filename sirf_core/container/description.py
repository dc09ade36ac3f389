"""The description of a container: the part of its catalog that is not entries."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce

from msgspec.structs import replace

from sirf_core.catalog.binding import Tree, from_tree, to_tree
from sirf_core.container import layout
from sirf_core.container.magic import require_format
from sirf_core.errors import CatalogError
from sirf_core.model import names
from sirf_core.model.identifiers import GENERATED
from sirf_core.model.sirf import (
    Catalog,
    ContainerAuditLog,
    ContainerIdentifier,
    ContainerInformation,
    ContainerProvenance,
    ContainerSpecification,
    ContainerState,
    Reference,
    StorageInformation,
)
from sirf_core.model.states import State

LISTED = 256
"""How many of the newest records, and of provenance objects, a catalog's description names.

The rest have their entries, and each record names those before it.
"""
LISTED_IN_COMPANY = 10_000
"""The same for records while another writer is at work, who may yet commit a lower number."""


class Description:
    def __init__(self, catalog: Catalog | None = None) -> None:
        self._provenance: dict[str | None, ContainerProvenance] = {}
        self._audit_logs: dict[str | None, ContainerAuditLog] = {}
        self.recipients: tuple[str, ...] = ()
        """If it is encrypted. No later description changes them, since anyone can write one."""
        initializing = ContainerInformation(state=ContainerState(*State.INITIALIZING.value))
        self._take(catalog or Catalog(container=initializing))
        self.last_commits = {key for key in self.storage.last_commits if _is_record(key)}
        self.unlisted_up_to = _number(self.storage.unlisted_up_to)
        self._described_by = self.storage.described_by or ""
        self.format = require_format(self.storage.format or 1)
        self.was_sealed = bool(self.catalog.seal or self.information.storage)
        """Other software drops our members, so a catalog that has any was not written by it."""

    def _take(self, catalog: Catalog) -> None:
        if catalog.container is None:
            raise CatalogError("it does not describe the container")
        self.catalog, self.information = catalog, catalog.container
        self.storage = self.information.storage or StorageInformation()
        self.recipients = self.recipients or tuple(self.storage.recipients)
        provenance = list(self.information.provenance)
        if self.information.provenance_reference:
            provenance.append(ContainerProvenance(self.information.provenance_reference))
        for item in provenance:
            self._provenance.setdefault(item.reference.value if item.reference else None, item)
        for log in self.information.audit_logs:
            self._audit_logs.setdefault(log.reference.value if log.reference else None, log)

    @property
    def state(self) -> State:
        return State.read(self.information.state)

    @state.setter
    def state(self, state: State) -> None:
        self.information.state = self._written(state)

    def _written(self, state: State) -> ContainerState:
        kept = self.information.state.unknown if self.information.state else {}
        return ContainerState(*state.value, unknown=kept)

    @property
    def identifier(self) -> str:
        return (self.information.identifier and self.information.identifier.value) or ""

    @property
    def id(self) -> str:
        """The container's UUID. One from elsewhere gets the same one every time."""
        if self.storage.id:
            return self.storage.id
        import uuid

        return str(uuid.uuid5(uuid.NAMESPACE_URL, names.readable(f"sirf:{self.identifier}")))

    @property
    def collection_id(self) -> str:
        return self.storage.collection_id or self.id

    @property
    def collection_name(self) -> str:
        return self.storage.collection_name or self.identifier

    @property
    def span_number(self) -> int | None:
        return _number(self.storage.span.number) if self.storage.span else None

    def begin(self, container_id: str, medium_id: str | None, catalog_key: str) -> None:
        """Describe a new container."""
        self.catalog.catalog_id = catalog_key
        self.information.specification = ContainerSpecification("SIRF-1.0", "1", "1.0")
        authority = "URN" if medium_id else "UUID"
        self.information.identifier = ContainerIdentifier(
            "en", authority, medium_id or container_id
        )
        self.storage.id = self.storage.collection_id = container_id
        self.state = State.ACTIVE

    def join_collection(self, other: Description) -> None:
        self.storage.collection_id = other.collection_id
        self.storage.collection_name = other.collection_name

    def take_over(self, other: Description) -> None:
        """Describe the container as another description does, but keep our list of records."""
        self._take(other.catalog)

    def restore_storage(self, recorded: Description) -> None:
        """Take our own part from the records, because other software drops or disturbs it."""
        self.storage = replace(recorded.storage, unknown=self.storage.unknown)
        self.last_commits = set(recorded.last_commits)
        self._described_by, self.format = recorded._described_by, recorded.format

    def provenance(self) -> list[Reference]:
        return [item.reference for item in self._provenance.values() if item.reference]

    def audit_logs(self) -> list[Reference]:
        return [item.reference for item in self._audit_logs.values() if item.reference]

    def refer(self, role: str, version_id: str) -> None:
        """Name an object of the container as its provenance or as one of its audit logs."""
        if role == "provenance":
            reference = Reference("Provenance", "internal", version_id)
            self._provenance.setdefault(version_id, ContainerProvenance(reference))
        elif role == "log":
            reference = Reference("AuditLog", "internal", version_id)
            self._audit_logs.setdefault(version_id, ContainerAuditLog(reference))

    def external_references(self) -> set[str | None]:
        references = (*self.provenance(), *self.audit_logs())
        return {reference.value for reference in references if reference.type != "internal"}

    def refer_like(self, other: Description) -> None:
        """Take over another container's references to things outside it."""
        outside = other.external_references()
        self._provenance = self._provenance | {
            key: item for key, item in other._provenance.items() if key in outside
        }
        self._audit_logs = self._audit_logs | {
            key: item for key, item in other._audit_logs.items() if key in outside
        }

    def names(self, record: str) -> bool:
        return record in self._audit_logs

    def includes(self, record: str) -> bool:
        """Say whether a record of this container's own log has been applied."""
        return self.names(record) or layout.sequence_of(record) <= self.unlisted_up_to

    def include(self, record: str, previous: Iterable[str], tree: Tree | None) -> None:
        """Take in a record. Of two that describe the container, the later in key order wins,
        except that none opens a container that another has closed."""
        if tree is not None:
            described = from_tree(Catalog, tree)
            information = described.container or ContainerInformation()
            states = [self.state, State.read(information.state)]
            if record > self._described_by:
                self._take(described)
                self._described_by = record
            if (closed := reduce(State.firmest, states, self.state)) is not self.state:
                self.state = closed
        self.last_commits.difference_update(previous)
        self.last_commits.add(record)
        self.refer("log", record)

    def for_record(self, state: State | None = None) -> Tree:
        """Return what a record must say for this description to be rebuilt."""
        catalog = self.for_catalog()
        assert catalog.container is not None
        assert catalog.container.storage is not None
        logs, storage = self._audit_logs.items(), catalog.container.storage
        catalog.container.audit_logs = [log for key, log in logs if not _is_record(key)]
        if state:
            catalog.container.state = self._written(state)
        storage.last_commits = []
        storage.unlisted_up_to = storage.described_by = storage.check_cursor = None
        return to_tree(catalog)

    def _unlisted(self, up_to: int) -> set[str]:
        """Return the records and provenance objects of ours that a catalog leaves unnamed."""
        records = sorted(
            filter(_is_record, filter(None, self._audit_logs)), key=layout.record_order
        )
        newest_own = max(map(layout.sequence_of, self.last_commits), default=0)
        old = [key for key in records if layout.sequence_of(key) <= up_to]
        copied = [key for key in records if layout.sequence_of(key) > newest_own]
        # The first provenance says how the container was made.
        provenance = [key for key in self._provenance if key and GENERATED.fullmatch(key)]
        return {*old, *copied[:-LISTED], *provenance[1:-LISTED]}

    def for_catalog(self, *, in_company: bool = False) -> Catalog:
        oldest_head = min(map(layout.sequence_of, self.last_commits), default=0)
        listed = LISTED_IN_COMPANY if in_company else LISTED
        up_to = max(oldest_head - listed, self.unlisted_up_to)
        unlisted = self._unlisted(up_to)
        provenance = [item for key, item in self._provenance.items() if key not in unlisted]
        storage = replace(
            self.storage,
            format=str(layout.FORMAT),
            id=self.id,
            collection_id=self.collection_id,
            recipients=list(self.recipients),
            last_commits=sorted(self.last_commits),
            unlisted_up_to=str(up_to) if up_to else None,
            described_by=self._described_by or None,
            check_cursor=None,
        )
        information = replace(
            self.information,
            provenance_reference=provenance[0].reference if provenance else None,
            provenance=provenance,
            audit_logs=[log for key, log in self._audit_logs.items() if key not in unlisted],
            storage=storage,
        )
        return replace(self.catalog, container=information, seal=None)


def _is_record(key: str | None) -> bool:
    return layout.RECORD.fullmatch(key or "") is not None


def _number(text: str | None) -> int:
    return int(text) if text and text.isascii() and text.isdigit() and len(text) < 19 else 0
