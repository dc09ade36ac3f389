"""Messages from XML elements, and as XML text."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar
from xml.sax.saxutils import escape, quoteattr

from lxml import etree

from sirf_etsi.protocol.payloads import Blob
from sirf_etsi.protocol.results import Code, Failure, shown, wrong
from sirf_etsi.protocol.wire import NOT_XML, Member, build, members, text_value

T = TypeVar("T")

NAMESPACE = "http://uri.etsi.org/19512/v1.1.2#"
ANY_EDITION = re.compile(r"http://uri\.etsi\.org/19512/v1\.[0-9]{1,2}\.[0-9]{1,2}#")
XOP = "http://www.w3.org/2004/08/xop/include"
PREFIXES = {
    "dsb": "http://docs.oasis-open.org/dss-x/ns/base",
    "md": "http://docs.oasis-open.org/dss-x/ns/metadata",
    "ds": "http://docs.oasis-open.org/dss-x/ns/xmldsig/rewritten",
}
_PLAIN_DSIG = "{http://www.w3.org/2000/09/xmldsig#}"
_QUALIFIED = re.compile(r"\s*([\w.-]+):[\w.-]+\s*")


def children(element: etree._Element) -> list[etree._Element]:
    return list(element.iterchildren(etree.Element))


def decode(
    message: type[T], element: etree._Element, binary: Callable[[etree._Element], Blob]
) -> T:
    """An element that the message does not have is refused, as ignoring it could lose data."""
    own, found = etree.QName(element).namespace, dict[str, list[Any]]()
    by_tag: dict[str, Member] = {}
    for member in members(message):
        prefix, _, name = member.name.xml.rpartition(":")
        if not name.startswith("@"):
            by_tag[f"{{{PREFIXES.get(prefix, own)}}}{name}"] = member
        elif (text := element.get(name[1:])) is not None:
            texts = text.split() if member.is_list else [text]
            found[member.field] = [text_value(member, name[1:], text) for text in texts]
        if member.kind is Blob:
            by_tag[f"{{{own}}}xmlData"] = member
    for child in children(element):
        tag = str(child.tag).replace(_PLAIN_DSIG, f"{{{PREFIXES['ds']}}}")
        if tag not in by_tag:
            raise wrong(f"{etree.QName(element).localname} cannot hold the element {shown(tag)}")
        found.setdefault(by_tag[tag].field, []).append(_value(by_tag[tag], child, binary))
    return build(message, found, 0)


def _value(
    member: Member, element: etree._Element, binary: Callable[[etree._Element], Blob]
) -> object:
    label = etree.QName(element).localname
    if member.kind is Blob:
        return binary(element) if label == "binaryData" else _standing_alone(element)
    if member.kind is object:
        return element
    if is_dataclass(member.kind):
        return decode(member.kind, element, binary)  # type: ignore[arg-type]
    if children(element):
        raise wrong(f"{label} may hold only text")
    return text_value(member, label, str(element.xpath("string()")).strip())


def _standing_alone(holder: etree._Element) -> Blob:
    """Return the element in an ``xmlData`` as a document, with just the namespaces it needs."""
    inner = children(holder)
    if len(inner) != 1 or any(text.strip() for text in holder.xpath("text()")):
        raise wrong("xmlData must hold exactly one element")
    if inner[0].find(f".//{{{XOP}}}Include") is not None:
        message = "an attachment cannot be part of xmlData; send the whole document as binaryData"
        raise Failure(Code.NOT_SUPPORTED, message)
    alone = copy.deepcopy(inner[0])
    alone.tail = None
    # A copy keeps the prefixes that names use, but not those in values, such as xsi:type's.
    values = map(_QUALIFIED.fullmatch, alone.xpath(".//@*|.//text()"))
    outer = {prefix: uri for prefix, uri in inner[0].nsmap.items() if prefix not in alone.nsmap}
    lost = sorted({found[1] for found in values if found and found[1] in outer})
    declared = "".join(f" xmlns:{prefix}={quoteattr(outer[prefix])}" for prefix in lost)
    text = etree.tostring(alone, encoding="unicode")
    return Blob.of(re.sub(r"^<[^\s/>]+", lambda tag: tag[0] + declared, text).encode())


def encode(
    tag: str, message: object, binary: Callable[[Blob], str], declared: str = ""
) -> Iterator[str]:
    """Yield a message's text. ETSI's namespace has the prefix ``pres``, which a caller declares."""
    tag = tag if ":" in tag else f"pres:{tag}"
    inner: list[tuple[str, object]] = []
    yield f"<{tag}{declared}"
    for member in members(type(message)):
        value, name = getattr(message, member.field), member.name.xml
        values = value if member.is_list else () if value is None else (value,)
        if not name.startswith("@"):
            inner += ((name, item) for item in values)
        elif values:
            yield f" {name[1:]}={quoteattr(' '.join(map(_text, values)))}"
    yield ">"
    for name, item in inner:
        if is_dataclass(item):
            yield from encode(name, item, binary)
            continue
        text = binary(item) if isinstance(item, Blob) else escape(_text(item), {"\r": "&#13;"})
        full = name if ":" in name else f"pres:{name}"
        yield text if name == "." else f"<{full}>{text}</{full}>"
    yield f"</{tag}>"


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    return str(value).lower() if isinstance(value, bool) else NOT_XML.sub("?", str(value))
