"""Parsing and canonicalizing XML from strangers: no DTD, no entities and no network."""

from __future__ import annotations

from lxml import etree
from msgspec import Struct

from sirf_core.errors import Damaged


def parse(document: bytes) -> etree._Element:
    """Return the root, or raise ``Damaged``. libxml2 bounds the depth, at 256."""
    parser = etree.XMLParser(resolve_entities=False, load_dtd=False, no_network=True)
    try:
        root = etree.fromstring(document, parser)
    except etree.XMLSyntaxError as error:
        raise Damaged(f"its XML is faulty at line {error.lineno or 1}") from None
    if root.getroottree().docinfo.doctype:
        raise Damaged("it has a document type declaration, which is never read")
    return root


def detached(element: etree._Element) -> etree._Element:
    """Return a copy that is its own document, with every namespace that was in scope."""
    return parse(etree.tostring(element, with_tail=False))


class Canonicalization(Struct, frozen=True):
    exclusive: bool
    with_comments: bool
    prefixes: tuple[str, ...] = ()
    """The namespaces that the exclusive form keeps even where they are not used."""

    def of(self, root: etree._Element) -> bytes:
        """Return the canonical form of a root's whole document, or raise ``Damaged``."""
        try:
            return etree.tostring(
                root.getroottree(),
                method="c14n",
                exclusive=self.exclusive,
                with_comments=self.with_comments,
                inclusive_ns_prefixes=self.prefixes or None,
            )
        except etree.C14NError:
            raise Damaged("its XML has no canonical form") from None
