"""The report of annex A, in PREMIS 2.2."""

from __future__ import annotations

import uuid

from lxml import etree
from lxml.etree import _Element as Element

from sirf_dps.holdings import METS, SIGNATURE
from sirf_dps.ingest.findings import Event, Findings, Step, Subject
from sirf_dps.ingest.mets import PREMIS_NAMESPACE, XSI_NAMESPACE, P
from sirf_dps.text import readable

Identifier = tuple[str, str]


def premis(findings: Findings) -> bytes:
    return _Report(findings).text()


class _Report:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        namespaces = {"premis": PREMIS_NAMESPACE, "xsi": XSI_NAMESPACE}
        self._root = etree.Element(f"{P}premis", version="2.2", nsmap=namespaces)
        self._sip = Subject.SIP.value, findings.transfer_id
        self._objects: dict[tuple[Subject, str | None], Identifier] = {}
        self._agents: dict[Identifier, tuple[str, str]] = {}

    def text(self) -> bytes:
        findings = self._findings
        stated = (("mets:OBJID", findings.objid), ("preservation-contract-id", findings.contract))
        self._object(Subject.SIP, findings.transfer, [(k, value) for k, value in stated if value])
        if findings.has_signature:
            self._object(Subject.SIGNATURE, SIGNATURE)
        if findings.has_mets:
            self._object(Subject.METS, METS)
        for path, identifier in findings.objects.items():
            self._object(Subject.OBJECT, path, [identifier] if identifier else [])
        if findings.aip_id:
            self._object(Subject.AIP, findings.transfer)
        for number, event in enumerate(findings.events):
            self._event(number, event)
        for identifier, (name, kind) in self._agents.items():
            agent = _add(self._root, "agent")
            _identify(agent, "agentIdentifier", identifier)
            _add(agent, "agentName", name)
            _add(agent, "agentType", kind)
        return etree.tostring(self._root, xml_declaration=True, encoding="UTF-8", pretty_print=True)

    def _new_id(self, what: str) -> str:
        return str(uuid.uuid5(uuid.UUID(self._findings.transfer_id), what))

    def _object(self, kind: Subject, name: str, stated: list[Identifier] | None = None) -> None:
        given = {Subject.SIP: self._findings.transfer_id, Subject.AIP: self._findings.aip_id}
        identifier = kind.value, given.get(kind) or self._new_id(f"object {len(self._objects)}")
        self._objects[kind, name if kind is Subject.OBJECT else None] = identifier
        element = _add(self._root, "object")
        element.set(f"{{{XSI_NAMESPACE}}}type", "premis:representation")
        _identify(element, "objectIdentifier", identifier)
        _add(element, "originalName", name)
        if stated:
            environment = _add(element, "environment")
            for dependency in stated:
                _identify(_add(environment, "dependency"), "dependencyIdentifier", dependency)
        if kind is not Subject.SIP:
            is_aip, relation = kind is Subject.AIP, _add(element, "relationship")
            _add(relation, "relationshipType", "derivation" if is_aip else "structural")
            _add(relation, "relationshipSubType", "has source" if is_aip else "is included in")
            related = _add(relation, "relatedObjectIdentification")
            _add(related, "relatedObjectIdentifierType", self._sip[0])
            _add(related, "relatedObjectIdentifierValue", self._sip[1])

    def _event(self, number: int, event: Event) -> None:
        element = _add(self._root, "event")
        identifier = "preservation-event-ID", self._new_id(f"event {number}")
        _identify(element, "eventIdentifier", identifier)
        _add(element, "eventType", event.step.event_type)
        _add(element, "eventDateTime", event.time)
        _add(element, "eventDetail", event.step.detail)
        outcome = _add(element, "eventOutcomeInformation")
        _add(outcome, "eventOutcome", event.outcome)
        if event.notes:
            note = _add(_add(outcome, "eventOutcomeDetail"), "eventOutcomeDetailNote")
            note.text = "\n".join(event.notes)
        if event.step is Step.TRANSFER:
            agent, kind = ("preservation-user-id", self._findings.user), "organization"
        else:
            agent, kind = ("preservation-agent-id", event.software), "software"
        self._agents[agent] = agent[1], kind
        _identify(element, "linkingAgentIdentifier", agent)
        # What is missing from the SIP is no object, so its absence is a fault of the SIP.
        about = self._objects.get((event.step.subject, event.path), self._sip)
        _identify(element, "linkingObjectIdentifier", about)


def _add(parent: Element, name: str, text: str | None = None) -> Element:
    element = etree.SubElement(parent, f"{P}{name}")
    element.text = None if text is None else readable(text)
    return element


def _identify(parent: Element, name: str, identifier: Identifier) -> None:
    element = _add(parent, name)
    _add(element, f"{name}Type", identifier[0])
    _add(element, f"{name}Value", identifier[1])
