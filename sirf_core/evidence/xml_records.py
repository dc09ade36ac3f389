"""Reading evidence records in the XML of RFC 6283."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator
from functools import partial

from lxml.etree import _Element as Element

from sirf_core.errors import Damaged, Unsupported
from sirf_core.evidence import algorithms, safe_xml
from sirf_core.evidence.claims import Chain, Claims, Link
from sirf_core.evidence.records import ArchiveTimeStamp
from sirf_core.evidence.safe_xml import Canonicalization

_ERS = "{urn:ietf:params:xml:ns:ers}"
_EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
# Version 1.1 differs from 1.0 only in inherited xml: attributes, which a record cannot have.
_INCLUSIVE = (
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    "http://www.w3.org/2006/12/xml-c14n11",
)


def from_xml(record: bytes) -> Claims:
    """Raises ``Damaged`` for what is no record, and ``Unsupported`` for one beyond our means."""
    root = safe_xml.parse(record)
    if root.tag != _ERS + "EvidenceRecord":
        raise Damaged("its root is not the EvidenceRecord of RFC 6283")
    if not re.fullmatch(r"1(\.0*)?", root.get("Version", "").strip()):
        raise Damaged("its version is not 1.0")
    if root.find(_ERS + "EncryptionInformation") is not None:
        raise Unsupported("it is for encrypted data, which sirf cannot check")
    sequence = _one(root, "ArchiveTimeStampSequence")
    chains = [
        _chain(sequence, number, element)
        for number, element in enumerate(_in_order(sequence, "ArchiveTimeStampChain"))
    ]
    certificates = sequence.iterfind(f".//{_ERS}CryptographicInformation[@Type='CERT']")
    return Claims("xml", chains, list(map(_bytes, certificates)))


def _chain(sequence: Element, number: int, chain: Element) -> Chain:
    algorithm = algorithms.BY_URI.get(_one(chain, "DigestMethod").get("Algorithm", ""))
    if algorithm is None:
        raise Unsupported("it uses a digest algorithm that sirf does not know")
    method = _canonicalization(_one(chain, "CanonicalizationMethod"))
    renewed = partial(_chains_before, sequence, number, method) if number else None
    links = []
    for element in _in_order(chain, "ArchiveTimeStamp"):
        time_stamp = _one(element, "TimeStamp")
        token = _one(time_stamp, "TimeStampToken")
        if token.get("Type") != "RFC3161":
            raise Unsupported("it has a time-stamp that is not of the type RFC3161")
        links.append(Link(ArchiveTimeStamp(algorithm, _lists(element), _bytes(token)), renewed))
        renewed = partial(_canonical, time_stamp, method)
    return Chain(links, method)


def _lists(stamp: Element) -> list[list[bytes]]:
    if stamp.find(_ERS + "HashTree") is None:
        return []
    sequences = _in_order(_one(stamp, "HashTree"), "Sequence")
    return [list(map(_bytes, _some(sequence, "DigestValue"))) for sequence in sequences]


def _canonicalization(element: Element) -> Canonicalization:
    uri = element.get("Algorithm", "")
    with_comments = uri.endswith("#WithComments")
    if uri in (_EXCLUSIVE, _EXCLUSIVE + "WithComments"):
        kept = element.find(f"{{{_EXCLUSIVE}}}InclusiveNamespaces")
        prefixes = "" if kept is None else kept.get("PrefixList", "")
        return Canonicalization(True, with_comments, tuple(prefixes.split()))
    if uri.removesuffix("#WithComments") in _INCLUSIVE:
        return Canonicalization(False, with_comments)
    raise Unsupported("it uses a canonicalization that sirf does not know")


def _canonical(element: Element, method: Canonicalization) -> Iterator[bytes]:
    yield method.of(safe_xml.detached(element))


def _chains_before(sequence: Element, number: int, method: Canonicalization) -> Iterator[bytes]:
    """The white space after a later chain may have been there before it, or have come with it."""
    for keeps_space in (True, False):
        copy = safe_xml.detached(sequence)
        for chain in _in_order(copy, "ArchiveTimeStampChain")[number:]:
            if keeps_space and chain.tail:
                if (before := chain.getprevious()) is None:
                    copy.text = (copy.text or "") + chain.tail
                else:
                    before.tail = (before.tail or "") + chain.tail
            copy.remove(chain)
        yield method.of(copy)


def _some(parent: Element, name: str) -> list[Element]:
    found = parent.findall(_ERS + name)
    if not found:
        raise Damaged(f"it lacks a required {name}")
    return found


def _one(parent: Element, name: str) -> Element:
    first, *others = _some(parent, name)
    if others:
        raise Damaged(f"it has more than one {name} in a place")
    return first


def _in_order(parent: Element, name: str) -> list[Element]:
    numbered: dict[int, Element] = {}
    for element in _some(parent, name):
        order = element.get("Order", "").strip()
        if not re.fullmatch(r"[0-9]{1,10}", order) or int(order) in numbered:
            raise Damaged(f"it has a {name} without an Order of its own")
        numbered[int(order)] = element
    return [numbered[order] for order in sorted(numbered)]


def _bytes(element: Element) -> bytes:
    try:
        return base64.b64decode("".join(element.xpath("string()").split()), validate=True)
    except ValueError:
        raise Damaged("it has a value that is not base64") from None
