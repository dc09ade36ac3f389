"""History as PREMIS 3 XML."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

from lxml import etree

from sirf_core import digests
from sirf_core.container.history import History, LogEvent
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.model.events import VOCABULARY, Agent

_PREMIS = "http://www.loc.gov/premis/v3"
_XSI = "http://www.w3.org/2001/XMLSchema-instance"
_NAMESPACES: Any = {None: _PREMIS, "xsi": _XSI}
Element = etree._Element


def write_premis(history: History, file: IO[bytes]) -> None:
    """Write the container, its versions, events and agents, one element at a time."""
    with etree.xmlfile(file, encoding="UTF-8") as out:
        out.write_declaration()
        with out.element(f"{{{_PREMIS}}}premis", {"version": "3.0"}, nsmap=_NAMESPACES):
            out.write("\n")
            for element in _elements(history):
                out.write(element, pretty_print=True)
    file.write(b"\n")


def _elements(history: History) -> Iterator[Element]:
    for container in dict.fromkeys([history.container, *(e.container for e in history.events)]):
        yield _object("intellectualEntity", _identifier("object", container))
    yield from map(_version, history.versions)
    yield from map(_event, history.events)
    agents = {(a.id_type, a.id): a for event in history.events for a in event.agents}
    yield from map(_agent, agents.values())


def _tag(name: str, *children: Element | str | None, **attributes: str) -> Element:
    element = etree.Element(f"{{{_PREMIS}}}{name}", nsmap=_NAMESPACES)
    for key, value in attributes.items():
        element.set(key, names.readable(value))
    for child in children:
        if isinstance(child, str):
            element.text = names.readable(child)
        elif child is not None:
            element.append(child)
    return element


def _optional(name: str, text: object) -> Element | None:
    return None if text in (None, "") else _tag(name, str(text))


def _identifier(of: str, value: str, *more: Element, kind: str | None = None) -> Element:
    kind = kind or ("UUID" if len(value) == 36 and value.count("-") == 4 else "local")
    name = f"{of}Identifier"
    return _tag(name, _tag(f"{name}Type", kind), _tag(f"{name}Value", value), *more)


def _object(kind: str, *children: Element | None) -> Element:
    element = _tag("object", *children)
    element.set(f"{{{_XSI}}}type", kind)
    return element


def _version(entry: Entry) -> Element:
    identifiers = [
        _identifier("object", entry.version_id),
        *(_identifier("object", item.value, kind=item.type) for item in entry.identifiers),
    ]
    related = [("reference", item.role, item.value) for item in entry.relations]
    related += [("derivation", "has source", entry.parent_id)] if entry.parent_id else []
    relationships = [
        _tag(
            "relationship",
            _tag("relationshipType", kind),
            _tag("relationshipSubType", role),
            _identifier("relatedObject", target),
        )
        for kind, role, target in related
    ]
    name = _optional("originalName", entry.name)
    if entry.kind != "file":
        return _object("representation", *identifiers, name, *relationships)
    return _object("file", *identifiers, _characteristics(entry), name, *relationships)


def _characteristics(entry: Entry) -> Element:
    originators = dict(entry.originators)
    fixities = [
        _tag(
            "fixity",
            _tag("messageDigestAlgorithm", digests.CATALOG_NAMES.get(name, name)),
            _tag("messageDigest", value),
            _tag("messageDigestOriginator", originators.get(name, "sirf-storage")),
        )
        for name, value in entry.digests.items()
    ]
    registry = None
    if entry.format_id and entry.format_id != "UNKNOWN":
        key = _tag("formatRegistryKey", entry.format_id)
        registry = _tag("formatRegistry", _tag("formatRegistryName", "PRONOM"), key)
    designation = _tag("formatDesignation", _tag("formatName", entry.media_type or "unknown"))
    size = _optional("size", entry.size)
    return _tag("objectCharacteristics", *fixities, size, _tag("format", designation, registry))


def _event(event: LogEvent) -> Element:
    authority = {"authorityURI": VOCABULARY, "valueURI": event.type_uri} if event.type_uri else {}
    objects = [(event.container, "container")]
    objects += [(link.version_id, link.role) for link in event.objects]
    return _tag(
        "event",
        _identifier("event", event.id),
        _tag("eventType", event.type, **authority),
        _tag("eventDateTime", event.time),
        _tag("eventDetailInformation", _optional("eventDetail", event.detail)),
        _tag("eventOutcomeInformation", _tag("eventOutcome", event.outcome)),
        *(
            _identifier("linkingAgent", a.id, _tag("linkingAgentRole", a.role), kind=a.id_type)
            for a in event.agents
        ),
        *(
            _identifier("linkingObject", key, _tag("linkingObjectRole", role))
            for key, role in objects
        ),
    )


def _agent(agent: Agent) -> Element:
    identifier = _identifier("agent", agent.id, kind=agent.id_type)
    return _tag("agent", identifier, _tag("agentName", agent.id), _tag("agentType", agent.kind))
