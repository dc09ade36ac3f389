"""The rules of clauses 5 to 7.1 of ISO/IEC 23681, for any SIRF container."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, suppress

from sirf_core.catalog.codec import scan_catalog
from sirf_core.container import layout
from sirf_core.container.magic import read_magic
from sirf_core.container.opening import guess_catalog_key
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.model import sirf
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Readable, Store

# Code: the clause, and whether the standard demands it (error) or advises it (warning).
RULES = {
    "MAGIC-MISSING": ("5.1", "error"),
    "MAGIC-MALFORMED": ("5.1", "error"),
    "CATALOG-MISSING": ("5.1", "error"),
    "CATALOG-MALFORMED": ("5.2", "error"),
    "OBJECT-MISSING": ("5.1", "error"),
    "FIXITY-MISSING": ("5.2", "warning"),
    "SPECIFICATION-INCOMPLETE": ("6.1", "error"),
    "SPECIFICATION-LEVEL": ("6.1", "warning"),
    "CONTAINER-ID-INCOMPLETE": ("6.2", "error"),
    "STATE-UNKNOWN": ("6.3", "error"),
    "PROVENANCE-MISSING": ("6.4", "error"),
    "PROVENANCE-REFERENCE": ("6.4", "error"),
    "PROVENANCE-ROLE": ("6.4", "warning"),
    "AUDIT-LOG-REFERENCE": ("6.5", "error"),
    "AUDIT-LOG-ROLE": ("6.5", "warning"),
    "OBJECTS-SET-MISSING": ("7", "error"),
    "VERSION-ID-MISSING": ("7.1", "error"),
    "VERSION-ID-REPEATED": ("7.1", "error"),
    "LOGICAL-ID-MISSING": ("7.1", "warning"),
    "IDENTIFIER-INCOMPLETE": ("7.1", "warning"),
    "PARENT-PLACEHOLDER": ("7.1", "warning"),
    "PARENT-IS-SELF": ("7.1", "error"),
    "PARENT-LOGICAL-ID": ("7.1", "error"),
}


class Violation(Finding, frozen=True):
    """A finding whose status is ``error`` or ``warning``."""

    code: str
    clause: str


class Inspection:
    """Applies the rules to one container or catalog, and collects what breaks them."""

    def __init__(self) -> None:
        self.violations: list[Violation] = []
        self.objects = 0
        self._logical_of: dict[tuple[str | None, str], str | None] = {}
        self._values: set[str] = set()
        self._parents: list[tuple[str, str, str | None, str]] = []
        self._stored: list[tuple[str, str | None, str]] = []

    def broken(self, code: str, name: str, detail: str, version_id: str | None = None) -> None:
        clause, status = RULES[code]
        self.violations.append(Violation(name, version_id, status, detail, code, clause))

    def store(self, store: Store) -> None:
        key = self._magic(store)
        try:
            with closing(store.open(key, fresh=True)) as reader:
                self.catalog(reader, store)
        except NotFound:
            self.broken("CATALOG-MISSING", key, "there is no catalog")

    def _magic(self, store: Store) -> str:
        try:
            if magic := read_magic(store):
                return magic.catalog_key
            self.broken("MAGIC-MISSING", layout.MAGIC, "there is no magic object")
        except Damaged as error:
            self.broken("MAGIC-MALFORMED", layout.MAGIC, str(error))
        return guess_catalog_key(store)

    def catalog(self, source: Readable, store: Store | None) -> None:
        try:
            catalog = scan_catalog(source, self._object)
        except Damaged as error:
            self.broken("CATALOG-MALFORMED", "catalog", str(error))
            return
        if catalog.objects_set is None:
            self.broken("OBJECTS-SET-MISSING", "catalog", "it has no objectsSet")
        self._container(catalog.container or sirf.ContainerInformation())
        logical_of = {value: logical for (_, value), logical in self._logical_of.items()}
        for name, version, logical, parent in self._parents:
            if logical_of.get(parent, logical) != logical:
                detail = f"its parent {parent} has another logical identifier"
                self.broken("PARENT-LOGICAL-ID", name, detail, version)
        if store is not None:
            self._presence(store)

    def _presence(self, store: Store) -> None:
        listed = set(store.list())
        for name, version, key in self._stored:
            if key not in listed and not any(
                _exists(store, k) for k in (key, name) if k == key or "://" in key
            ):
                self.broken("OBJECT-MISSING", name, f"nothing is stored as {key}", version)

    def _container(self, info: sirf.ContainerInformation) -> None:
        specification = info.specification or sirf.ContainerSpecification()
        if lacking := _lacking(specification):
            self.broken("SPECIFICATION-INCOMPLETE", "containerSpecification", lacking)
        elif specification.sirf_level != "1":
            detail = f"the SIRF level is {specification.sirf_level}, not 1"
            self.broken("SPECIFICATION-LEVEL", "containerSpecification", detail)
        if lacking := _lacking(info.identifier or sirf.ContainerIdentifier()):
            self.broken("CONTAINER-ID-INCOMPLETE", "containerIdentifier", lacking)
        pair = (info.state.type, info.state.value) if info.state else (None, None)
        if pair not in [state.value for state in State]:
            self.broken("STATE-UNKNOWN", "containerState", f"{pair[0]}/{pair[1]} is not in Table 1")
        provenance = [item.reference for item in info.provenance]
        if not provenance:
            there = "; its reference stands outside one" * bool(info.provenance_reference)
            self.broken("PROVENANCE-MISSING", "containerProvenance", f"there is none{there}")
            provenance = [info.provenance_reference] if info.provenance_reference else []
        for reference in provenance:
            self._reference("PROVENANCE", "containerProvenance", "Provenance", reference)
        for log in info.audit_logs:
            self._reference("AUDIT-LOG", "containerAuditLog", "AuditLog", log.reference)

    def _reference(self, code: str, name: str, role: str, given: sirf.Reference | None) -> None:
        reference = given or sirf.Reference()
        kind = (reference.type or "").lower()
        problem = _lacking(reference)
        if not problem and kind not in ("internal", "external"):
            problem = f"its type is {reference.type}, not internal or external"
        if not problem and kind == "internal" and reference.value not in self._values:
            problem = f"{reference.value} is not the version identifier of an object here"
        if problem:
            self.broken(f"{code}-REFERENCE", name, problem)
        if reference.role and reference.role != role:
            self.broken(f"{code}-ROLE", name, f"its role is {reference.role}, not {role}")

    def _object(self, info: sirf.ObjectInformation) -> None:
        self.objects += 1
        groups = info.identifiers
        versions = {
            (g.version.type, g.version.value) for g in groups if g.version and g.version.value
        }
        version = next((g.version.value for g in groups if g.version and g.version.value), None)
        name = next((n.value for g in groups for n in g.names if n.value), None)
        name = name or version or f"object {self.objects}"

        def broken(code: str, detail: str) -> None:
            self.broken(code, name, detail, version)

        if not versions:
            broken("VERSION-ID-MISSING", "it has no version identifier")
        if repeated := versions & self._logical_of.keys():
            broken("VERSION-ID-REPEATED", f"another object has {min(v for _, v in repeated)} too")
        if not any(group.logical and group.logical.value for group in groups):
            broken("LOGICAL-ID-MISSING", "it has no logical identifier")
        for group in groups:
            self._group(group, name, broken)
        own = {
            (block.description, pair.key): pair.value
            for block in info.extensions
            if block.organization == "sirf-storage"
            for pair in block.pairs
        }
        if ("entry", "kind") in own or ("tombstone", "time") in own:
            return  # a folder, a link or a tombstone, which has no bytes
        if not (info.fixity and any(digest.value for digest in info.fixity.digests)):
            broken("FIXITY-MISSING", "it has no digest")
        if key := own.get(("entry", "storedAs")) or info.version_identifier_uuid or version:
            self._stored.append((name, version, key))

    def _group(
        self, group: sirf.ObjectIdentifiers, name: str, broken: Callable[[str, str], None]
    ) -> None:
        logical = group.logical.value if group.logical else None
        version = group.version.value if group.version else None
        for identifier in filter(None, (*group.names, group.logical, group.version)):
            if lacking := _lacking(identifier):
                broken("IDENTIFIER-INCOMPLETE", lacking)
        if group.version and version:
            self._logical_of.setdefault((group.version.type, version), logical)
            self._values.add(version)
        if group.parent is None:
            return
        if group.parent.value in (None, "", "null"):
            broken("PARENT-PLACEHOLDER", "its parent identifier is a placeholder; leave it out")
        elif group.parent.value == version:
            broken("PARENT-IS-SELF", "its parent has its own version identifier")
        elif group.parent.value and version:
            self._parents.append((name, version, logical, group.parent.value))


def _lacking(node: sirf.Node) -> str | None:
    fields = zip(node.__struct_fields__, node.__struct_encode_fields__, strict=True)
    names = [name for field, name in fields if field != "unknown" and not getattr(node, field)]
    return f"it lacks {', '.join(names)}" if names else None


def _exists(store: Store, key: str) -> bool:
    with suppress(NotFound, Refused):
        store.stat(key)
        return True
    return False
