"""Reading what ingest needs from a METS document."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lxml import etree
from lxml.etree import _Element as Element

from sirf_dps.ingest.findings import Fault

METS_NAMESPACE, PREMIS_NAMESPACE = "http://www.loc.gov/METS/", "info:lc/xmlns/premis-v2"
XSI_NAMESPACE = "http://www.w3.org/2001/XMLSchema-instance"
M, P = f"{{{METS_NAMESPACE}}}", f"{{{PREMIS_NAMESPACE}}}"
_CONTRACT = "{http://digitalpreservation.fi/schemas/mets/fi-extensions}CONTRACTID"
_HREF = "{http://www.w3.org/1999/xlink}href"
_TYPE = f"{{{XSI_NAMESPACE}}}type"
_POINTERS = tuple(f"{M}{name}" for name in ("mdRef", "mptr", "interfaceDef", "mechanism"))
_ELSEWHERE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|//|#|$")
_DEEPEST, _LONGEST_NAME = 256, 1000
_RESOURCE_LIMIT = 114  # libxml2's code, for which older versions of lxml have no name
MOST_CHECKSUMS = 16
"""For one file. One more is kept, to show that there are too many."""


class _Technical(NamedTuple):
    checksums: tuple[tuple[str, str], ...]
    identifier: tuple[str, str] | None
    format_name: str
    format_version: str


@dataclass(frozen=True)
class Listed:
    """A digital object, as METS describes it."""

    line: int
    hrefs: tuple[str, ...]
    checksums: tuple[tuple[str, str], ...]
    """Each an algorithm and a digest, as they are written."""
    identifier: tuple[str, str] | None
    format_name: str
    format_version: str
    is_bit_level: bool
    """Its producer asks that its format not be validated."""
    is_pointer: bool = False
    """It is named outside fileSec, as by mdRef. So it needs no checksum, and may be named again."""


class Mets:
    """A well-formed METS document, which may be wrong in every other way."""

    def __init__(self, data: bytes) -> None:
        # Without huge_tree a text may have only 10 MB, whatever --max-mets allows.
        parser = etree.XMLParser(
            resolve_entities=False, no_network=True, remove_blank_text=True, huge_tree=True
        )
        try:
            self.root = etree.fromstring(data, parser)
        except etree.XMLSyntaxError as error:
            if error.code == etree.ErrorTypes.ERR_NO_MEMORY:
                raise MemoryError from error
            if error.code == _RESOURCE_LIMIT:
                raise Fault(f"mets.xml is over a limit of the XML parser: {error.msg}") from error
            raise Fault(f"mets.xml is not well-formed XML: {error.msg}") from error
        if self.root.getroottree().docinfo.doctype:
            raise Fault("mets.xml has a DOCTYPE, which is not allowed")
        if self.root.tag != f"{M}mets":
            raise Fault(f"the root of mets.xml is {self.root.tag!s}, and not {M}mets")
        _require_bounds(self.root)
        self.objid = self.root.get("OBJID", "")
        self.contract = self.root.get(_CONTRACT, "")
        self.header = self.root.find(f"{M}metsHdr")
        self.is_update = self.header is not None and self.header.get("RECORDSTATUS") == "update"
        self.by_id = {key: element for element in self.own() if (key := element.get("ID"))}
        self._technical = {key: _technical(element) for key, element in self.by_id.items()}
        self.listed = [self._listed(e) for e in self.own() if e.tag == f"{M}file"]
        self.pointed = [_pointed(e) for e in self.own() if e.tag in _POINTERS and _is_local(e)]

    def own(self) -> Iterator[Element]:
        """Yield the elements of METS itself, without the metadata that they wrap."""
        waiting = [self.root]
        while waiting:
            yield (element := waiting.pop())
            if element.tag != f"{M}xmlData":
                waiting += element.iterchildren(f"{M}*", reversed=True)

    def _listed(self, file: Element) -> Listed:
        named = (self._technical.get(key) for key in dict.fromkeys(file.get("ADMID", "").split()))
        described = [found for found in named if found]
        checksums = [checksum for found in described for checksum in found.checksums]
        if checksum := file.get("CHECKSUM"):
            checksums.append((file.get("CHECKSUMTYPE", ""), checksum.strip()))
        first = described[0] if described else _Technical((), None, "", "")
        return Listed(
            line=file.sourceline or 0,
            hrefs=tuple(place.get(_HREF, "") for place in file.iterchildren(f"{M}FLocat")),
            checksums=tuple(checksums[: MOST_CHECKSUMS + 1]),
            identifier=first.identifier,
            format_name=first.format_name or file.get("MIMETYPE", ""),
            format_version=first.format_version,
            is_bit_level="no-file-format-validation" in file.get("USE", ""),
        )


def _require_bounds(root: Element) -> None:
    """The search index keeps the path of every element, so none may be endless."""
    depth = 0
    for event, element in etree.iterwalk(root, events=("start", "end")):
        depth += 1 if event == "start" else -1
        if depth > _DEEPEST or len(str(element.tag)) > _LONGEST_NAME:
            raise Fault(
                f"line {element.sourceline}: an element is over the limit of {_DEEPEST} levels, "
                f"or of {_LONGEST_NAME:,} characters in its name"
            )


def _is_local(pointer: Element) -> bool:
    """A handle or a DOI may look like a path, so the kind of location counts too."""
    href, kinds = pointer.get(_HREF, ""), (pointer.get("LOCTYPE"), pointer.get("OTHERLOCTYPE"))
    is_path = kinds[0] == "URL" or kinds == ("OTHER", "SYSTEM")
    return href.startswith("file:") or (is_path and not _ELSEWHERE.match(href))


def _pointed(pointer: Element) -> Listed:
    checksum = pointer.get("CHECKSUM")
    return Listed(
        line=pointer.sourceline or 0,
        hrefs=(pointer.get(_HREF, "").partition("#")[0],),
        checksums=((pointer.get("CHECKSUMTYPE", ""), checksum.strip()),) if checksum else (),
        identifier=None,
        format_name=pointer.get("MIMETYPE", ""),
        format_version="",
        is_bit_level=False,
        is_pointer=True,
    )


def _technical(section: Element) -> _Technical | None:
    """Return what a techMD says of a file. A stream within the file has checksums of its own."""
    objects = section.iter(f"{P}object") if section.tag == f"{M}techMD" else ()
    files = [o for o in objects if o.get(_TYPE, "file").rpartition(":")[2] == "file"]
    if not files:
        return None
    checksums = [
        (_text(fixity, "messageDigestAlgorithm"), _text(fixity, "messageDigest"))
        for file in files
        for fixity in file.iterfind(f"{P}objectCharacteristics/{P}fixity")
    ]
    identifier = _text(files[0], "objectIdentifierType"), _text(files[0], "objectIdentifierValue")
    return _Technical(
        tuple(checksums[: MOST_CHECKSUMS + 1]),
        identifier if all(identifier) else None,
        _text(files[0], "formatName"),
        _text(files[0], "formatVersion"),
    )


def _text(within: Element, name: str) -> str:
    return next(((found.text or "").strip() for found in within.iter(f"{P}{name}")), "")
