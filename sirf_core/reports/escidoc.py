"""The versions of one file or composite, as an eSciDoc version history of schema 0.4."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import IO

from lxml import etree
from msgspec.structs import replace

from sirf_core.container.history import History, LogEvent
from sirf_core.container.versions import as_name
from sirf_core.errors import Refused
from sirf_core.model import names, times
from sirf_core.model.entry import Entry, union

_SPACES = {
    "escidocVersions": "http://www.escidoc.de/schemas/versionhistory/0.4",
    "premis": "http://www.loc.gov/standards/premis/v1",
    "xlink": "http://www.w3.org/1999/xlink",
}
_OWN, _PREMIS, _XLINK = (f"{{{space}}}" for space in _SPACES.values())
_BASE = "{http://www.w3.org/XML/1998/namespace}base"
_MAKING = ("ingestion", "information package creation", "filename change")
_UNDATED = "1970-01-01T00:00:00Z"
_LONGEST_OBJID = 255
Element = etree._Element


def write_escidoc(history: History, file: IO[bytes], name: str) -> None:
    """Write the versions of the file or composite ``name``, by the numbers that ``log`` shows.

    Raises ``Refused``, and writes nothing, unless the history has one of that name.
    """
    versions = _versions_of(history, as_name(name))
    numbers = {entry.version_id: entry.version for entry in versions}
    logged: dict[str, list[LogEvent]] = {key: [] for key in numbers}
    for event in history.events:
        for key in logged.keys() & {link.version_id for link in event.objects}:
            logged[key].append(event)
    root, changes = etree.Element(f"{_OWN}version-history", nsmap=_SPACES), []
    for entry in reversed(versions):
        kind = "create" if entry is versions[0] and entry.version <= 1 else "update"
        events = _events_of(entry, kind, logged[entry.version_id], history.container)
        changes.append(changed := _latest([e.time for e in events if e.type != "fixity check"]))
        _add_version(root, entry, events, changed, "; ".join(_remarks(entry, numbers)))
    root.set(_BASE, f"sirf://{names.percent_encode(history.container)}")
    root.set("last-modification-date", _latest(changes))
    file.write(etree.tostring(root, encoding="UTF-8", xml_declaration=True, pretty_print=True))


def _versions_of(history: History, name: str) -> list[Entry]:
    named = [entry for entry in history.versions if entry.name == name]
    named = named or [e for e in history.versions if names.normal(e.name) == names.normal(name)]
    if len({entry.name for entry in named}) == 1:
        if manifests := [entry for entry in named if entry.role == "manifest"]:
            # Its folder has the same name and the identifiers, but numbers of its own.
            known = tuple(i for entry in named for i in entry.identifiers if i.scope != "version")
            return [replace(e, identifiers=union(e.identifiers, known)) for e in manifests]
        if any(entry.kind != "folder" for entry in named):
            return named
    raise Refused(f"an eSciDoc history needs the name of one file or composite, and {name} is none")


def _events_of(entry: Entry, kind: str, logged: Sequence[LogEvent], here: str) -> list[LogEvent]:
    """Return the event that made a version, as of this ``kind``, and then the others.

    If the log lacks it, as in a container of other software, the entry stands in for it.
    """
    if made := next((event for event in logged if event.type in _MAKING), None):
        return [replace(made, type=kind), *(event for event in logged if event is not made)]
    created = times.read_date(entry.created)
    source = "the time is the catalog's" if created else "the time is not known"
    stand_in = LogEvent(
        id=entry.version_id,
        time=created or _UNDATED,
        type=kind,
        type_uri="",
        outcome="success",
        detail=f"the log does not tell of this, and {source}",
        agents=[],
        container=here,
        commit=0,
        request="",
    )
    return [stand_in, *logged]


def _latest(moments: Sequence[str]) -> str:
    return max(moments, key=datetime.fromisoformat)


def _remarks(entry: Entry, numbers: Mapping[str, int]) -> Iterator[str]:
    """Yield the version's comment, and what the schema has no other place for."""
    if entry.message:
        yield entry.message
    if entry.moved_from:
        yield f"moved from {entry.moved_from}"
    if (parent := numbers.get(entry.parent_id or "")) not in (None, entry.version - 1):
        yield f"made from version {parent}"
    if stone := entry.removed:
        yield f"removed on {stone.time} by {stone.agent}: {stone.reason}"
    elif entry.condition:
        yield f"its bytes are {entry.condition}"


def _add(parent: Element, tag: str, text: str | None = None) -> Element:
    element = etree.SubElement(parent, tag)
    element.text = text and names.readable(text)
    return element


def _add_version(
    root: Element, entry: Entry, events: Sequence[LogEvent], changed: str, comment: str
) -> None:
    objid = names.percent_encode(entry.version_id)
    if len(objid) > _LONGEST_OBJID:
        objid = hashlib.sha256(objid.encode()).hexdigest()
    version = _add(root, f"{_OWN}version")
    version.set("objid", objid)
    version.set("timestamp", events[0].time)
    version.set(f"{_XLINK}href", f"/{'container' if entry.role == 'manifest' else 'item'}/{objid}")
    version.set(f"{_XLINK}title", names.readable(f"Version {entry.version} of {entry.name}"))
    version.set(f"{_XLINK}type", "simple")
    _add(version, f"{_OWN}version-number", str(entry.version))
    _add(version, f"{_OWN}timestamp", changed)
    _add(version, f"{_OWN}version-status", "withdrawn" if entry.removed else "released")
    _add(version, f"{_OWN}comment", comment)
    listed = _add(version, f"{_OWN}events")
    for number, event in reversed(list(enumerate(events, 1))):
        objects = [("sirf-version", entry.version_id), ("sirf-container", event.container)]
        if number == 1:
            objects.append(("sirf-logical", entry.logical_id))
            objects += [("sirf-parent", entry.parent_id)] if entry.parent_id else []
            objects += [(item.type, item.value) for item in entry.identifiers]
        _add_event(listed, event, objects).set("xmlID", f"v{entry.version}e{number}")


def _add_event(parent: Element, event: LogEvent, objects: Sequence[tuple[str, str]]) -> Element:
    element = _add(parent, f"{_PREMIS}event")
    _add_identifier(element, "event", "local", event.id)
    _add(element, f"{_PREMIS}eventType", event.type)
    _add(element, f"{_PREMIS}eventDateTime", event.time)
    _add(element, f"{_PREMIS}eventDetail", event.detail)
    outcome = _add(element, f"{_PREMIS}eventOutcomeInformation")
    _add(outcome, f"{_PREMIS}eventOutcome", event.outcome)
    for agent in event.agents:
        link = _add_identifier(element, "linkingAgent", agent.id_type, agent.id)
        _add(link, f"{_PREMIS}linkingAgentRole", agent.role)
    for kind, value in objects:
        _add_identifier(element, "linkingObject", kind, value)
    return element


def _add_identifier(parent: Element, of: str, kind: str, value: str) -> Element:
    element = _add(parent, tag := f"{_PREMIS}{of}Identifier")
    _add(element, f"{tag}Type", kind)
    _add(element, f"{tag}Value", value)
    return element
