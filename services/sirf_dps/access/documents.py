"""Reading the XML documents that the container holds."""

from __future__ import annotations

from lxml import etree

from sirf_core.errors import Damaged

METS = "{http://www.loc.gov/METS/}"
PREMIS = "{info:lc/xmlns/premis-v2}"


def parsed(document: bytes, what: str) -> etree._Element:
    """Return the root. No entity is expanded, and nothing is fetched."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, huge_tree=True)
    try:
        return etree.fromstring(document, parser)
    except etree.XMLSyntaxError as error:
        raise Damaged(f"{what} is not well-formed XML: {error}") from error


def written(root: etree._Element) -> bytes:
    return etree.tostring(root.getroottree(), encoding="UTF-8", xml_declaration=True) + b"\n"
