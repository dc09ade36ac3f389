"""The SIRF Level 1 catalog, member for member.

Text is kept as it was written, and a member that was absent is None or empty, so that a catalog
from elsewhere can be written back, or judged, without loss. Members that the model does not know
are kept in ``unknown``.
"""

from __future__ import annotations

from typing import Any

from msgspec import Struct, field


def _one(name: str) -> Any:
    return field(default=None, name=name)


def _many(name: str) -> Any:
    return field(default_factory=list, name=name)


class Node(Struct, kw_only=True):
    unknown: dict[str, Any] = field(default_factory=dict)


class Reference(Node):
    role: str | None = _one("referenceRole")
    type: str | None = _one("referenceType")
    value: str | None = _one("referenceValue")


class ObjectIdentifier(Node):
    locale: str | None = _one("objectIdentifierLocale")
    type: str | None = _one("objectIdentifierType")
    value: str | None = _one("objectIdentifierValue")


class ObjectIdentifiers(Node):
    names: list[ObjectIdentifier] = _many("objectName")
    logical: ObjectIdentifier | None = _one("objectLogicalIdentifier")
    parent: ObjectIdentifier | None = _one("objectParentIdentifier")
    version: ObjectIdentifier | None = _one("objectVersionIdentifier")


class RelatedObject(Node):
    """OpenSIRF renamed this member in 2015, so it has two spellings."""

    reference: Reference | None = _one("objectRelatedObjectsReference")
    renamed_reference: Reference | None = _one("objectRelatedObjectReference")


class PackagingFormat(Node):
    name: str | None = _one("packagingFormatName")


class DigestInformation(Node):
    algorithm: str | None = _one("digestAlgorithm")
    originator: str | None = _one("digestOriginator")
    value: str | None = _one("digestValue")


class ObjectFixity(Node):
    digests: list[DigestInformation] = _many("digestInformation")
    last_check_date: str | None = _one("lastCheckDate")


class ObjectRetention(Node):
    type: str | None = _one("retentionType")
    value: str | None = _one("retentionValue")


class ObjectAuditLog(Node):
    reference: Reference | None = _one("objectAuditLogReference")


class ExtensionPair(Node):
    key: str | None = _one("objectExtensionKey")
    value: str | None = _one("objectExtensionValue")


class ObjectExtension(Node):
    pairs: list[ExtensionPair] = _many("objectExtensionPair")
    description: str | None = _one("objectExtensionDescription")
    organization: str | None = _one("objectExtensionOrganization")


class ObjectInformation(Node):
    identifiers: list[ObjectIdentifiers] = _many("objectIdentifiers")
    creation_date: str | None = _one("objectCreationDate")
    last_modified_date: str | None = _one("objectLastModifiedDate")
    last_accessed_date: str | None = _one("objectLastAccessedDate")
    related_objects: list[RelatedObject] = _many("objectRelatedObjects")
    packaging_format: PackagingFormat | None = _one("packagingFormat")
    fixity: ObjectFixity | None = _one("objectFixity")
    retention: ObjectRetention | None = _one("objectRetention")
    audit_logs: list[ObjectAuditLog] = _many("objectAuditLog")
    extensions: list[ObjectExtension] = _many("objectExtension")
    version_identifier_uuid: str | None = _one("versionIdentifierUUID")


class ObjectsSet(Node):
    objects: list[ObjectInformation] = _many("objectInformation")


class ContainerSpecification(Node):
    identifier: str | None = _one("containerSpecificationIdentifier")
    sirf_level: str | None = _one("containerSpecificationSirfLevel")
    version: str | None = _one("containerSpecificationVersion")


class ContainerIdentifier(Node):
    locale: str | None = _one("containerIdentifierLocale")
    type: str | None = _one("containerIdentifierType")
    value: str | None = _one("containerIdentifierValue")


class ContainerState(Node):
    type: str | None = _one("containerStateType")
    value: str | None = _one("containerStateValue")


class ContainerProvenance(Node):
    reference: Reference | None = _one("containerProvenanceReference")


class ContainerAuditLog(Node):
    reference: Reference | None = _one("containerAuditLogReference")


class SpanInformation(Node):
    """A container's place in a set that together holds one collection."""

    set_id: str | None = _one("setId")
    number: str | None = _one("number")
    previous: list[str] = _many("previousContainer")


class StorageInformation(Node):
    """What this product records about a container. The standard has no place for it."""

    format: str | None = _one("format")
    id: str | None = _one("id")
    collection_id: str | None = _one("collectionId")
    collection_name: str | None = _one("collectionName")
    span: SpanInformation | None = _one("span")
    recipients: list[str] = _many("recipient")
    parity: str | None = _one("parity")
    """The share of parity that this copy keeps, in per cent. It is 0 once that was dropped."""
    last_commits: list[str] = _many("lastCommit")
    unlisted_up_to: str | None = _one("unlistedUpTo")
    described_by: str | None = _one("describedBy")
    check_cursor: str | None = _one("checkCursor")
    """Only in format 1."""


class ContainerInformation(Node):
    specification: ContainerSpecification | None = _one("containerSpecification")
    identifier: ContainerIdentifier | None = _one("containerIdentifier")
    state: ContainerState | None = _one("containerState")
    provenance_reference: Reference | None = _one("containerProvenanceReference")
    provenance: list[ContainerProvenance] = _many("containerProvenance")
    audit_logs: list[ContainerAuditLog] = _many("containerAuditLog")
    storage: StorageInformation | None = _one("sirfStorage")


class Catalog(Node):
    catalog_id: str | None = _one("catalogId")
    container: ContainerInformation | None = _one("containerInformation")
    objects_set: ObjectsSet | None = _one("objectsSet")
    seal: str | None = _one("sirfStorageSeal")
