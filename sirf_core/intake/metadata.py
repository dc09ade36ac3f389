"""The archivist's own metadata, given when material is added."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec import Struct

from sirf_core.catalog.mapping import ORGANIZATION
from sirf_core.container.container import Container
from sirf_core.container.versions import Selection, latest
from sirf_core.errors import Conflict, Refused
from sirf_core.model import names, times
from sirf_core.model.entry import Entry, Extension, Identifier, Relation, union

_MOST_TEXT = 256 << 10


class Metadata(Struct, frozen=True, kw_only=True):
    """All but ``identifiers`` and ``parent`` go on every entry. Later versions inherit
    identifiers, relations, packaging and extensions."""

    identifiers: Sequence[Identifier] = ()
    """For the one file or folder that is given."""
    relations: Sequence[Relation] = ()
    """A value that names an object in the container becomes an internal reference to it."""
    packaging: str | None = None
    extensions: Sequence[Extension] = ()
    media_type: str | None = None
    message: str | None = None
    retain: str | None = None
    """A date, a period such as ``10y``, or ``forever``."""
    parent: str | None = None
    """Refuse unless this is the identifier of the latest version of what is given."""


class Describer:
    """Checks metadata once, then puts it on entries."""

    def __init__(self, metadata: Metadata | None, tops: Sequence[str]) -> None:
        self._given = given = metadata or Metadata()
        self._tops = tops
        texts = [
            *(text for item in given.identifiers for text in (item.type, item.value)),
            *(text for item in given.relations for text in (item.role, item.value)),
            *(text for item in given.extensions for text in (item.organization, item.key)),
            *(text for text in (given.packaging, given.media_type) if text is not None),
        ]
        if not all(text and text != "null" for text in texts):
            raise Refused("an identifier, relation, extension key or format is empty or 'null'")
        texts += [given.message or "", *(item.value for item in given.extensions)]
        for text in texts:
            if names.NOT_XML.search(text):
                raise Refused(f"'{text:.60}' holds a control character or is not UTF-8")
        if sum(map(len, texts)) > _MOST_TEXT:
            raise Refused("the metadata is larger than 256 KiB; add it as a file and relate that")
        if any(item.organization == ORGANIZATION for item in given.extensions):
            raise Refused(f"extensions of the organization {ORGANIZATION} are reserved")
        if (given.identifiers or given.parent) and len(tops) > 1:
            raise Refused("an identifier names one thing; add the paths one at a time")
        self._until = times.retention_end(given.retain) if given.retain else None
        self._relations: tuple[Relation, ...] = ()
        self._extensions = union(tuple(given.extensions))
        self._replaced = {(item.organization, item.key) for item in given.extensions}

    def resolve(self, container: Container) -> None:
        self._relations = union(tuple(_resolved(container, r) for r in self._given.relations))

    def describe(self, entry: Entry, previous: Entry | None) -> None:
        given = self._given
        entry.message, entry.retain_until = given.message or None, self._until
        entry.relations, entry.extensions = self._relations, self._extensions
        if previous is not None:
            entry.packaging = previous.packaging
            if previous.identifiers or previous.relations or previous.extensions:
                entry.identifiers = tuple(i for i in previous.identifiers if i.scope != "version")
                entry.relations = union(previous.relations, entry.relations)
                kept = [
                    e for e in previous.extensions if (e.organization, e.key) not in self._replaced
                ]
                entry.extensions = union(tuple(kept), entry.extensions)
        entry.packaging = given.packaging or entry.packaging
        if given.media_type and entry.kind == "file":
            entry.media_type = given.media_type
        if (given.identifiers or given.parent) and entry.name == self._tops[0]:
            entry.identifiers = union(entry.identifiers, tuple(given.identifiers))
            if given.parent and given.parent != (previous and previous.version_id):
                raise Conflict(f"{given.parent} is not the latest version of {entry.name}")


def _resolved(container: Container, relation: Relation) -> Relation:
    for versions in Selection(container, [relation.value], patterns=False):
        if target := latest(versions):
            if relation.value in (target.name, target.version_id, target.logical_id):
                return Relation(relation.role, target.version_id, "internal")
            break
    return relation
