"""Media hash lists: MHL 1, and ASC MHL with its generations and nested histories."""

from __future__ import annotations

import hashlib
import os
import posixpath
from collections.abc import Iterator

from lxml import etree

from sirf_core.errors import Refused, from_os_error
from sirf_core.intake.listed import Listed, algorithm_named, listed
from sirf_core.model import names

_BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
Element = etree._Element


def read_mhl(path: str) -> list[Listed]:
    """Return each file's first good digest. A chain file stands for all its generations."""
    known: dict[str, dict[str, Listed]] = {}
    _read(path, None, "", known, set())
    # A failure counts only where no generation says what the digest should have been.
    return [
        item
        for of_file in known.values()
        for item in [item for item in of_file.values() if item.value] or of_file.values()
    ]


def _read(
    path: str, c4: str | None, prefix: str, known: dict[str, dict[str, Listed]], seen: set[str]
) -> None:
    if os.path.realpath(path) in seen:
        return
    seen.add(os.path.realpath(path))
    root, name = _parse(path, c4), os.path.basename(path)
    kind, folder = etree.QName(root).localname, os.path.dirname(path)
    if kind == "ascmhldirectory":
        for generation in root.iterfind("{*}hashlist"):
            _read(
                _beside(folder, generation, name), generation.findtext("{*}c4"), prefix, known, seen
            )
        return
    if kind != "hashlist":
        raise Refused(f"{path} is XML, but not a media hash list")
    for element in root.iter("{*}hash"):
        if before := element.findtext("{*}previousPath"):
            renamed = known.pop(prefix + before, {})
            now = prefix + (element.findtext("{*}path") or "")
            known[now] = {a: Listed(now, a, item.value, item.where) for a, item in renamed.items()}
        for item in _hashes(element, prefix, f"{name}, line {element.sourceline}"):
            of_file = known.setdefault(item.path, {})
            if item.algorithm not in of_file or not of_file[item.algorithm].value:
                of_file[item.algorithm] = item
    for reference in root.iterfind("{*}references/{*}hashlistreference"):
        nested = _beside(os.path.join(folder, os.pardir), reference, name)
        inner = posixpath.dirname(posixpath.dirname(reference.findtext("{*}path") or ""))
        _read(nested, reference.findtext("{*}c4"), posixpath.join(prefix, inner, ""), known, seen)


def _beside(folder: str, element: Element, name: str) -> str:
    relative = element.findtext("{*}path") or ""
    if not names.is_relative_path(relative):
        raise Refused(f"{name} refers to '{relative}', which is outside its folder")
    return os.path.join(folder, relative)


def _parse(path: str, c4: str | None) -> Element:
    try:
        with open(path, "rb") as file:
            data = file.read()
    except OSError as error:
        raise from_os_error(error, path) from error
    if c4 and _c4_to_hex(c4, path) != hashlib.sha512(data).hexdigest():
        raise Refused(f"{path} has been changed: it does not have the C4 digest recorded for it")
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True)
    try:
        root = etree.fromstring(data.lstrip(b" \t\r\n"), parser)
    except etree.XMLSyntaxError as error:
        raise Refused(f"{path} is not valid XML: {error.msg}") from error
    if root.getroottree().docinfo.internalDTD is not None:
        raise Refused(f"{path} has a DOCTYPE; entities and outside files are never loaded")
    return root


def _hashes(element: Element, prefix: str, where: str) -> Iterator[Listed]:
    path = prefix + (element.findtext("{*}path") or element.findtext("{*}file") or "")
    for child in element.iterchildren(etree.Element):
        tag, value = etree.QName(child).localname, (child.text or "").strip()
        algorithm = algorithm_named(tag)
        if tag == "c4":
            algorithm, value = "sha512", _c4_to_hex(value, where)
        elif tag == "xxhash" and value.isdecimal():  # MHL 1.0: 32 bits, in decimal
            algorithm, value = "xxh32", f"{int(value[:20]):08x}"
        elif tag == "xxhash64":  # little-endian, unlike xxhash64be
            value = "".join(reversed([value[at : at + 2] for at in range(0, len(value), 2)]))
        if algorithm and child.get("action") == "failed":
            yield Listed(path, algorithm, "", where)
        elif algorithm:
            yield listed(path, algorithm, value, where)


def _c4_to_hex(text: str, where: str) -> str:
    """A C4 identifier is a SHA-512 in base 58."""
    text, number = text.strip(), 0
    if len(text) != 90 or not text.startswith("c4") or set(text[2:]) - set(_BASE58):
        raise Refused(f"{where}: '{text:.100}' is not a C4 identifier")
    for digit in text[2:]:
        number = number * 58 + _BASE58.index(digit)
    return f"{number:0128x}"
