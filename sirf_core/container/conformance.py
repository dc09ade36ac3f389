"""The rules of clauses 5 to 7.1 of ISO/IEC 23681, for any SIRF container."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress

from msgspec import Struct

from sirf_core.catalog import limits
from sirf_core.catalog.codec import scan_catalog
from sirf_core.container import layout
from sirf_core.container.magic import parse_magic, read_magic
from sirf_core.container.opening import guess_catalog_key
from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.model import sirf
from sirf_core.model.states import State
from sirf_core.results import Finding
from sirf_core.store import Readable, Store
from sirf_core.streams import read_up_to

# Code: the clause, and whether the standard demands it (error) or advises it (warning).
RULES = {
    "MAGIC-MISSING": ("5.1", "error"),
    "MAGIC-MALFORMED": ("5.1", "error"),
    "MAGIC-CONTRADICTS": ("5.1", "error"),
    "CATALOG-ID": ("5.1", "warning"),
    "CATALOG-MISSING": ("5.1", "error"),
    "CATALOG-MALFORMED": ("5.2", "error"),
    "OBJECT-MISSING": ("5.1", "error"),
    "OBJECT-UNLISTED": ("5.2", "warning"),
    "FIXITY-MISSING": ("5.2", "warning"),
    "SPECIFICATION-INCOMPLETE": ("6.1", "error"),
    "SPECIFICATION-UNKNOWN": ("6.1", "error"),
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
    "VERSION-UUID-REPEATED": ("7.1", "error"),
    "LOGICAL-ID-MISSING": ("7.1", "warning"),
    "IDENTIFIER-INCOMPLETE": ("7.1", "warning"),
    "PARENT-PLACEHOLDER": ("7.1", "warning"),
    "PARENT-IS-SELF": ("7.1", "error"),
    "PARENT-LOGICAL-ID": ("7.1", "error"),
    "PARENT-CYCLE": ("7.1", "error"),
}

# The standard gives "SIRF-1.0" only as an example.
_SIRF = re.compile(r"(SNIA[ _-])?SIRF([ _-]?v?[0-9.]+)?|ISO/IEC 23681(:[0-9]{4})?", re.IGNORECASE)
_Identifier = tuple[str | None, str]
"""A type and a value. A value is unique only within its type."""


class Violation(Finding, frozen=True):
    """A finding whose status is ``error`` or ``warning``."""

    code: str
    clause: str


class _Version(Struct, frozen=True):
    """What the rules on parents need to know of one object."""

    name: str
    version: str | None
    logical: tuple[_Identifier, ...]
    parents: tuple[_Identifier, ...]


class Inspection:
    """Applies the rules to one container or catalog, and collects what breaks them."""

    def __init__(self) -> None:
        self.violations: list[Violation] = []
        self.objects = 0
        self._versions: list[_Version] = []
        self._position_of: dict[_Identifier, int] = {}
        self._values: set[str] = set()
        self._uuids: dict[str, bool] = {}
        """Whether each was given as ``versionIdentifierUUID``, or only stands in for one."""
        self._stored: list[tuple[str, str | None, str]] = []
        self._described: set[str] = set()

    def broken(self, code: str, name: str, detail: str, version_id: str | None = None) -> None:
        clause, status = RULES[code]
        self.violations.append(Violation(name, version_id, status, detail, code, clause))

    def store(self, store: Store) -> None:
        """Judge a whole container. A magic object or catalog that cannot be read is a violation."""
        key, forms = self._magic(store)
        try:
            with closing(store.open(key, fresh=True)) as reader:
                catalog = self.catalog(reader)
        except NotFound:
            self.broken("CATALOG-MISSING", key, "there is no catalog")
        except Damaged as error:
            self.broken("CATALOG-MALFORMED", "catalog", str(error))
        else:
            if catalog is not None:
                self._agreement(forms, key, catalog)
                self._presence(store, key)

    def catalog(self, source: Readable) -> sirf.Catalog | None:
        """Judge a catalog by itself. Return it without its entries, unless it is malformed."""
        try:
            catalog = scan_catalog(source, self._object)
        except Damaged as error:
            self.broken("CATALOG-MALFORMED", "catalog", str(error))
            return None
        if catalog.objects_set is None:
            self.broken("OBJECTS-SET-MISSING", "catalog", "it has no objectsSet")
        self._container(catalog.container or sirf.ContainerInformation())
        self._lineage()
        return catalog

    def _magic(self, store: Store) -> tuple[str, dict[str, Mapping[str, object]]]:
        """Return the catalog's key, and the members, in lower case, of each form of the magic."""
        try:
            magic = read_magic(store)
            metadata = store.get_metadata(None) if store.capabilities.root_metadata else {}
        except Damaged as error:
            self.broken("MAGIC-MALFORMED", layout.MAGIC, str(error))
            return _likely_catalog_key(store), {}
        if magic is None:
            self.broken("MAGIC-MISSING", layout.MAGIC, "there is no magic object")
            return _likely_catalog_key(store), {}
        if magic.fault and (fault := _fault_of_magic_file(store)):
            self.broken("MAGIC-MALFORMED", layout.MAGIC, fault)
        members = {name.lower(): value for name, value in magic.members.items()}
        return magic.catalog_key, {"the magic object": members, "the store's metadata": metadata}

    def _agreement(
        self, forms: Mapping[str, Mapping[str, object]], key: str, catalog: sirf.Catalog
    ) -> None:
        info = catalog.container or sirf.ContainerInformation()
        specification = info.specification or sirf.ContainerSpecification()
        stated = {
            "containerSpecification": specification.version,
            "sirfLevel": specification.sirf_level,
        }
        for member, value in stated.items():
            for form, members in forms.items():
                given = members.get(member.lower())
                if value and given is not None and not _same_version(str(given), value):
                    detail = f"{form} gives {member} {given}, but the catalog gives {value}"
                    self.broken("MAGIC-CONTRADICTS", layout.MAGIC, detail)
                    break
        for form, members in forms.items():
            if (given := str(members.get("sirfcatalogid", key))) != key:
                detail = f"{form} gives sirfCatalogId {given}, but the catalog is {key}"
                self.broken("MAGIC-CONTRADICTS", layout.MAGIC, detail)
        if forms and catalog.catalog_id and catalog.catalog_id != key:
            detail = f"the magic object leads to it, but its catalogId is {catalog.catalog_id}"
            self.broken("CATALOG-ID", key, detail)

    def _presence(self, store: Store, catalog_key: str) -> None:
        listed = set(_stored_keys(store))
        for name, version, key in self._stored:
            # Early OpenSIRF stored an object whose identifier is a URL under its name.
            places = (key, name) if "://" in key else (key,)
            self._described.update(places)
            if not any(place in listed or _exists(store, place) for place in places):
                self.broken("OBJECT-MISSING", name, f"nothing is stored as {key}", version)
        for key in sorted(listed - self._described - {layout.MAGIC, catalog_key}):
            self.broken("OBJECT-UNLISTED", key, "it is stored, but the catalog has no entry for it")

    def _lineage(self) -> None:
        """Judge the parents that are here. One may also lie in another container."""
        parents_of: dict[int, list[int]] = {}
        for position, child in enumerate(self._versions):
            for identifier in child.parents:
                if (found := self._position_of.get(identifier)) is None:
                    continue
                parents_of.setdefault(position, []).append(found)
                theirs = self._versions[found].logical
                if theirs != child.logical and set(theirs).isdisjoint(child.logical):
                    detail = f"its parent {identifier[1]} has another logical identifier"
                    self.broken("PARENT-LOGICAL-ID", child.name, detail, child.version)
        for position in _on_cycles(parents_of):
            item = self._versions[position]
            self.broken("PARENT-CYCLE", item.name, "it is its own ancestor", item.version)

    def _container(self, info: sirf.ContainerInformation) -> None:
        specification = info.specification or sirf.ContainerSpecification()
        if lacking := _lacking(specification):
            self.broken("SPECIFICATION-INCOMPLETE", "containerSpecification", lacking)
        elif specification.sirf_level != "1":
            detail = f"the SIRF level is {specification.sirf_level}, not 1"
            self.broken("SPECIFICATION-LEVEL", "containerSpecification", detail)
        if specification.identifier and not _SIRF.fullmatch(specification.identifier.strip()):
            detail = f"the specification is {specification.identifier}, not SIRF"
            self.broken("SPECIFICATION-UNKNOWN", "containerSpecification", detail)
        if lacking := _lacking(info.identifier or sirf.ContainerIdentifier()):
            self.broken("CONTAINER-ID-INCOMPLETE", "containerIdentifier", lacking)
        pair = (info.state.type, info.state.value) if info.state else (None, None)
        if pair not in [state.value for state in State]:
            self.broken("STATE-UNKNOWN", "containerState", f"{pair[0]}/{pair[1]} is not in Table 1")
        provenance = [item.reference for item in info.provenance]
        if not provenance:
            there = "; its reference stands outside one" if info.provenance_reference else ""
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
        versions = tuple(_typed(g.version) for g in groups if g.version and g.version.value)
        logical = tuple(_typed(g.logical) for g in groups if g.logical and g.logical.value)
        version = next((g.version.value for g in groups if g.version and g.version.value), None)
        name = next((n.value for g in groups for n in g.names if n.value), None)
        name = name or version or f"object {self.objects}"

        def broken(code: str, detail: str) -> None:
            self.broken(code, name, detail, version)

        if not versions:
            broken("VERSION-ID-MISSING", "it has no version identifier")
        if repeated := [value for kind, value in versions if (kind, value) in self._position_of]:
            broken("VERSION-ID-REPEATED", f"another object has {min(repeated)} too")
        is_given = bool(info.version_identifier_uuid)
        if uuid := info.version_identifier_uuid or version:
            if uuid in self._uuids and (is_given or self._uuids[uuid]) and uuid not in repeated:
                broken("VERSION-UUID-REPEATED", f"another object is known as {uuid} too")
            self._uuids[uuid] = is_given or self._uuids.get(uuid, False)
        if not logical:
            broken("LOGICAL-ID-MISSING", "it has no logical identifier")
        for group in groups:
            for identifier in filter(None, (*group.names, group.logical, group.version)):
                if lacking := _lacking(identifier):
                    broken("IDENTIFIER-INCOMPLETE", lacking)
        parents = tuple(_parents(groups, versions, broken))
        for kind, value in versions:
            self._position_of.setdefault((kind, value), len(self._versions))
            self._values.add(value)
        if versions:
            self._versions.append(_Version(name, version, logical, parents))
        own = {
            (block.description, pair.key): pair.value
            for block in info.extensions
            if block.organization == "sirf-storage"
            for pair in block.pairs
        }
        if ("entry", "kind") in own:
            return  # a folder or a link, which has no bytes
        key = own.get(("entry", "storedAs")) or uuid
        if ("tombstone", "time") in own:
            if key:
                self._described.add(key)  # its bytes need not be there, but may be
            return
        if not (info.fixity and any(digest.value for digest in info.fixity.digests)):
            broken("FIXITY-MISSING", "it has no digest")
        if key:
            self._stored.append((name, version, key))


def _typed(identifier: sirf.ObjectIdentifier) -> _Identifier:
    # OpenSIRF's types name the member and not an authority, so these two are one domain.
    kind = "versionIdentifier" if identifier.type == "parentIdentifier" else identifier.type
    return kind, identifier.value or ""


def _parents(
    groups: list[sirf.ObjectIdentifiers],
    versions: tuple[_Identifier, ...],
    broken: Callable[[str, str], None],
) -> Iterator[_Identifier]:
    """Yield the parent identifiers that can mean another object, and report the rest."""
    own = set(versions)
    for parent in (group.parent for group in groups if group.parent is not None):
        if parent.value in (None, "", "null"):
            broken("PARENT-PLACEHOLDER", "its parent identifier is a placeholder; leave it out")
        elif _typed(parent) in own:
            broken("PARENT-IS-SELF", "its parent has its own version identifier")
        else:
            yield _typed(parent)


def _on_cycles(parents_of: Mapping[int, list[int]]) -> list[int]:
    """Return at least one member of every cycle, in linear time and at any depth."""
    found, finished = set(), set()
    for start in parents_of:
        # In the order of descent, each with the parents that are still to be followed.
        path = {start: iter(parents_of[start])}
        while path:
            last = next(reversed(path))
            parent = next(path[last], None)
            if parent is None:
                finished.add(path.popitem()[0])
            elif parent in path:
                found.add(parent)
            elif parent not in finished:
                path[parent] = iter(parents_of.get(parent, ()))
    return sorted(found)


def _same_version(one: str, other: str) -> bool:
    """A magic object may give a version as a JSON number, which makes 1 and 1.0 the same."""
    return one.strip().removesuffix(".0") == other.strip().removesuffix(".0")


def _fault_of_magic_file(store: Store) -> str | None:
    """Say what is wrong with ``magic.json``. Its absence is no fault where metadata stands in."""
    try:
        with suppress(NotFound), closing(store.open(layout.MAGIC, fresh=True)) as reader:
            parse_magic(read_up_to(reader, limits.MAGIC + 1))
    except Damaged as error:
        return str(error)
    return None


def _likely_catalog_key(store: Store) -> str:
    try:
        return guess_catalog_key(store)
    except Damaged:  # opening the catalog meets it again, and reports it
        return layout.catalog_key(store)


def _stored_keys(store: Store) -> Iterator[str]:
    """Yield the key of everything that could be an object, in folders at any depth."""
    folders = [""]
    while folders:
        folder = folders.pop()
        try:
            keys = list(filter(layout.is_occupant, store.list(folder)))
        except Refused:  # someone's folder, which is closed to us or has a name that is no key
            if not folder:
                raise
            yield folder
            continue
        for key in keys:
            if not key.endswith("/"):
                yield key
            elif key != layout.WORK:
                folders.append(key)


def _lacking(node: sirf.Node) -> str | None:
    fields = zip(node.__struct_fields__, node.__struct_encode_fields__, strict=True)
    names = [name for field, name in fields if field != "unknown" and not getattr(node, field)]
    return f"it lacks {', '.join(names)}" if names else None


def _exists(store: Store, key: str) -> bool:
    with suppress(NotFound, Refused):
        store.stat(key)
        return True
    return False
