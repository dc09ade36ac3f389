"""A DIP's METS document and its history, made from those of its AIP."""

from __future__ import annotations

import uuid
from copy import deepcopy

from lxml import etree

from sirf_dps.access.dips.shelf import Dip
from sirf_dps.access.documents import METS, PREMIS, parsed, written
from sirf_dps.holdings import Aip
from sirf_dps.text import SOFTWARE, date_of

_FI = "{http://digitalpreservation.fi/schemas/mets/fi-extensions}"
_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_AIP_ID, _DIP_ID = "preservation-aip-id", "preservation-dip-id"
_PREMIS_ORDER = [f"{PREMIS}{name}" for name in ("object", "event", "agent", "rights")]


def catalog_of(mets: bytes) -> str | None:
    """Return the first two numbers of the version of the profile that a document follows."""
    root = parsed(mets, "mets.xml")
    version = root.get(f"{_FI}CATALOG") or root.get(f"{_FI}SPECIFICATION")
    return ".".join(version.split(".")[:2]) if version else None


def new_mets(mets: bytes, aip: Aip, dip: Dip) -> bytes:
    """Return the SIP's document with the DIP's identifier and header. All else stays."""
    root = parsed(mets, "mets.xml")
    root.set("OBJID", dip.id)
    if (header := root.find(f"{METS}metsHdr")) is None:
        root.insert(0, header := root.makeelement(f"{METS}metsHdr"))
    header.set("CREATEDATE", date_of(dip.ordered))
    header.set("RECORDSTATUS", "dissemination")
    etree.strip_elements(header, f"{METS}metsDocumentID")  # which names the SIP's document
    if "LASTMODDATE" in header.attrib:
        del header.attrib["LASTMODDATE"]
    agent = etree.SubElement(
        header, f"{METS}agent", ROLE="DISSEMINATOR", TYPE="OTHER", OTHERTYPE="SOFTWARE"
    )
    etree.SubElement(agent, f"{METS}name").text = SOFTWARE
    header.extend(header.findall(f"{METS}altRecordID"))  # which must follow every agent
    for kind, value in ((_AIP_ID, aip.id), ("mets:OBJID", aip.objid)):
        etree.SubElement(header, f"{METS}altRecordID", TYPE=kind).text = value
    return written(root)


def history(mets: bytes, report: bytes, aip: Aip, dip: Dip) -> bytes:
    """Return PREMIS of what the SIP told of its past, of its ingest, and of this dissemination."""
    root = parsed(report, "the report of the ingest")
    told = [
        deepcopy(each)
        for section in parsed(mets, "mets.xml").iter(f"{METS}digiprovMD")
        for each in section.iter(f"{PREMIS}event", f"{PREMIS}agent")
    ]
    root[0:0] = told
    _add_dissemination(root, aip, dip)
    rank = {tag: n for n, tag in enumerate(_PREMIS_ORDER)}
    root[:] = sorted(root, key=lambda each: rank.get(str(each.tag), len(rank)))
    return written(root)


def _add_dissemination(root: etree._Element, aip: Aip, dip: Dip) -> None:
    package = _add(root, "object")
    package.set(
        _XSI_TYPE, f"{package.prefix}:representation" if package.prefix else "representation"
    )
    _identify(package, "object", _DIP_ID, dip.id)
    _add(package, "originalName", f"{dip.id}.{dip.format}")
    source = _add(package, "relationship")
    _add(source, "relationshipType", "derivation")
    _add(source, "relationshipSubType", "has source")
    related = _add(source, "relatedObjectIdentification")
    _add(related, "relatedObjectIdentifierType", _AIP_ID)
    _add(related, "relatedObjectIdentifierValue", aip.id)

    event = _add(root, "event")
    _identify(event, "event", "preservation-event-ID", str(uuid.uuid4()))
    _add(event, "eventType", "dissemination")
    _add(event, "eventDateTime", date_of(dip.ordered))
    _add(event, "eventDetail", "Creation of dissemination information package")
    _add(_add(event, "eventOutcomeInformation"), "eventOutcome", "success")
    for name, kind in ((dip.user, "organization"), (SOFTWARE, "software")):
        agent, agent_id = _add(root, "agent"), str(uuid.uuid4())
        _identify(agent, "agent", "preservation-agent-id", agent_id)
        _add(agent, "agentName", name)
        _add(agent, "agentType", kind)
        _identify(event, "linkingAgent", "preservation-agent-id", agent_id)
    _identify(event, "linkingObject", _AIP_ID, aip.id)
    _identify(event, "linkingObject", _DIP_ID, dip.id)


def _identify(parent: etree._Element, what: str, kind: str, value: str) -> None:
    identifier = _add(parent, f"{what}Identifier")
    _add(identifier, f"{what}IdentifierType", kind)
    _add(identifier, f"{what}IdentifierValue", value)


def _add(parent: etree._Element, name: str, text: str | None = None) -> etree._Element:
    child = etree.SubElement(parent, f"{PREMIS}{name}")
    child.text = text
    return child
