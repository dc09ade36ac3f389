"""The catalog as XML.

In a tree, an attribute is the member ``@name``, text beside attributes is ``#text``, a name in a
namespace is ``{uri}name``, and an element of mixed content is kept whole as ``#xml``. An element
whose JSON value has no XML shape holds that value as JSON text, and says so in an attribute.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from lxml import etree

from sirf_core.catalog import limits
from sirf_core.catalog.binding import Tree, members
from sirf_core.errors import CatalogError
from sirf_core.model import sirf
from sirf_core.model.names import NOT_XML
from sirf_core.store import Readable, chunks

SEPARATOR = b""
VALUE_START = b"Value>"
VERSION_ID = (b"<versionIdentifierUUID>", b"</versionIdentifierUUID></objectInformation>")
LAST_CHECK = b"<lastCheckDate>"
CHECKED_IN = (
    b">checkedIn</objectExtensionKey><objectExtensionValue>",
    b"</objectExtensionValue></objectExtensionPair><objectExtensionDescription>entry"
    b"</objectExtensionDescription><objectExtensionOrganization>sirf-storage<",
)

_AS_JSON = "sirfStorageJson"
_ODD_NAME = "sirfStorageMember"
_SAFE: dict[str, Any] = {
    "resolve_entities": False,
    "no_network": True,
    "load_dtd": False,
    "remove_comments": True,
    "remove_pis": True,
}
Element = etree._Element


def head_line(head: Tree) -> bytes:
    rest = {name: value for name, value in head.items() if name != "objectsSet"}
    root = _element("sirfCatalog", rest, sirf.Catalog)
    objects_set = _element("objectsSet", head.get("objectsSet", {}), sirf.ObjectsSet)
    objects_set.text = objects_set.text or ""
    root.append(objects_set)
    start = _serialize(root).removesuffix(b"</objectsSet></sirfCatalog>")
    return b'<?xml version="1.0" encoding="UTF-8"?>' + start + b"\n"


def last_line(seal: str | None) -> bytes:
    middle = b"" if seal is None else b"<sirfStorageSeal>%s</sirfStorageSeal>" % escape(seal)
    return b"</objectsSet>" + middle + b"</sirfCatalog>\n"


def entry_line(entry: Tree) -> bytes:
    return _serialize(_element("objectInformation", entry, sirf.ObjectInformation))


def escape(text: str) -> bytes:
    return _serialize(_element("a", text, None)).partition(b">")[2].removesuffix(b"</a>")


def _serialize(element: Element) -> bytes:
    return etree.tostring(element, encoding="utf-8").replace(b"\n", b"&#10;")


def _element(tag: str, value: Any, node: type[sirf.Node] | None) -> Element:
    element = etree.Element(tag)
    if isinstance(value, str) and not NOT_XML.search(value):
        element.text = value
    elif isinstance(value, dict) and (value or node):
        for name, item in value.items():
            _add(element, name, item, node)
    else:
        element.set(_AS_JSON, "value")
        element.text = json.dumps(value)
    return element


def _add(parent: Element, name: str, value: Any, node: type[sirf.Node] | None) -> None:
    """Write one member, as plain XML if it reads back the same, and otherwise as JSON text."""
    member = members(node).get(name) if node else None
    if member and (member.node or not isinstance(value, dict)):
        for item in value if member.repeats else [value]:
            parent.append(_element(name, item, member.node))
        return
    trial = etree.Element("a")
    try:
        _add_unknown(trial, name, value)
        natural = _tree(_parse(_serialize(trial)), "") == {name: value}
    except (ValueError, TypeError, CatalogError):
        natural = False
    if natural:
        _add_unknown(parent, name, value)
    else:
        etree.SubElement(parent, _ODD_NAME, {_AS_JSON: "member"}).text = json.dumps([name, value])


def _add_unknown(parent: Element, name: str, value: Any) -> None:
    if name.startswith("@"):
        parent.set(name[1:], value)
    elif name == "#text":
        parent.text = value
    else:
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict) and list(item) == ["#xml"]:
                parent.append(_parse(str(item["#xml"]).encode()))
                continue
            child = etree.SubElement(parent, name)
            if isinstance(item, dict):
                for inner, inner_value in item.items():
                    _add_unknown(child, inner, inner_value)
            else:
                child.text = item


def _tree(element: Element, default_namespace: str, depth: int = 0) -> Any:
    if depth > limits.DEPTH + 8:
        raise limits.too_deep()
    text = element.text or ""
    if element.get(_AS_JSON):
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise CatalogError(f"{_name(element, '')} does not hold valid JSON") from error
    if not len(element) and not element.attrib:
        return text
    if len(element) and (text.strip() or any((child.tail or "").strip() for child in element)):
        return {"#xml": etree.tostring(element, encoding="unicode", with_tail=False)}
    tree: Tree = {f"@{name}": value for name, value in element.items()}
    if not len(element) and text:
        tree["#text"] = text
    found: dict[str, list[Any]] = {}
    for child in element:
        name, value = _name(child, default_namespace), _tree(child, default_namespace, depth + 1)
        if child.get(_AS_JSON) == "member":
            if not (isinstance(value, list) and len(value) == 2 and isinstance(value[0], str)):
                raise CatalogError(f"{_ODD_NAME} does not hold a name and a value")
            name, value = value
        found.setdefault(name, []).append(value)
    tree.update({name: items[0] if len(items) == 1 else items for name, items in found.items()})
    return tree


def _name(element: Element, default_namespace: str) -> str:
    if not isinstance(element.tag, str):
        raise CatalogError("it uses an XML entity, which is never expanded")
    return element.tag.removeprefix(default_namespace)


def _parse(document: bytes) -> Element:
    try:
        root: Element = etree.fromstring(document, etree.XMLParser(**_SAFE))
    except etree.XMLSyntaxError as error:
        raise _malformed(error) from error
    _refuse_doctype(root)
    return root


def _refuse_doctype(element: Element) -> None:
    if element.getroottree().docinfo.internalDTD is not None:
        raise CatalogError("it has a DOCTYPE; entities and outside files are never loaded")


def _malformed(error: etree.XMLSyntaxError) -> CatalogError:
    return CatalogError(f"it is cut off or is not valid XML: {error.msg}")


def parse_entry(line: bytes) -> object:
    return _tree(_parse(line), "")


def parse(source: Readable, head: Tree) -> Iterator[object]:
    parser = etree.XMLPullParser(events=("start", "end"), **_SAFE)
    namespace, depth, held, item_start = "", 0, 0, 0
    try:
        for piece in chunks(source, 64 << 10):
            parser.feed(piece)
            held += len(piece)
            for event, element in parser.read_events():
                if event == "start" and depth == 0:
                    _refuse_doctype(element)
                    namespace = str(element.tag)[: str(element.tag).rfind("}") + 1]
                depth += 1 if event == "start" else -1
                if depth == (3 if event == "start" else 2) and _is_entry(element, namespace):
                    if event == "start":
                        item_start = max(held - len(piece), 0)
                    else:
                        yield _tree(element, namespace)
                        next(element.iterancestors()).remove(element)
                        held = item_start
            if held > limits.ITEM:
                raise limits.too_large()
        root = parser.close()
    except etree.XMLSyntaxError as error:
        raise _malformed(error) from error
    tree = _tree(root, namespace)
    if not isinstance(tree, dict) or "#xml" in tree:
        raise CatalogError("its root element does not hold a catalog")
    head.update(tree)
    if "objectsSet" in tree:
        sets = tree["objectsSet"] if isinstance(tree["objectsSet"], list) else [tree["objectsSet"]]
        head["objectsSet"] = {k: v for s in sets if isinstance(s, dict) for k, v in s.items()}


def _is_entry(element: Element, namespace: str) -> bool:
    parent = element.getparent()
    return (
        element.tag == f"{namespace}objectInformation"
        and parent is not None
        and parent.tag == f"{namespace}objectsSet"
    )
