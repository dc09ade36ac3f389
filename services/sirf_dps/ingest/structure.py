"""Our own checks of a METS document, which need no schema: sections, references and dates."""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import datetime

from lxml.etree import _Element as Element

from sirf_dps.ingest.mets import MOST_CHECKSUMS, M, Mets, P

_LONGEST_OBJID = 1000
_SECTIONS = ("metsHdr", "dmdSec", "amdSec", "fileSec", "structMap")
_STATUSES = ("submission", "update", "dissemination")
_TARGETS = {
    "ADMID": ("amdSec", "techMD", "rightsMD", "sourceMD", "digiprovMD"),
    "DMDID": ("dmdSec",),
    "FILEID": ("file",),
}
_DATES = ("CREATEDATE", "LASTMODDATE", "CREATED")
_PREMIS_DATES = (f"{P}eventDateTime", f"{P}dateCreatedByApplication")
_EXACT = re.compile(r"(\d{4}-\d\d-\d\d)(T\d\d:\d\d:\d\d(?:\.\d+)?)?(Z|[+-]\d\d:\d\d)?", re.ASCII)
# PREMIS also takes a date that is partly unknown, such as 19?? or 2004-06~.
_VAGUE = re.compile(r"\d\d[\d?]{2}(-?[\d?]{2}|\d\d[\d?]{2}(T\d{6})?)?~?\??|OPEN|UNKNOWN", re.ASCII)


def faults(mets: Mets) -> Iterator[str]:
    yield from _sections(mets)
    for element in mets.own():
        yield from _references(mets, element)
        for name in _DATES:
            if (value := element.get(name)) is not None and not _is_exact(value, timed=True):
                yield _bad_date(element, name, value)
    for element in mets.root.iter(*_PREMIS_DATES):
        ends = (value := (element.text or "").strip()).split("/", 1)
        if not all(_is_exact(end, timed=False) or _VAGUE.fullmatch(end) for end in ends):
            yield _bad_date(element, _name(element), value)
    for listed in mets.listed:
        if len(listed.hrefs) != 1 or not listed.hrefs[0]:
            yield f"line {listed.line}: a file must have one FLocat, with an xlink:href"
        if not listed.checksums:
            yield f"line {listed.line}: a file has no premis:fixity in a techMD that it refers to"
        if len(listed.checksums) > MOST_CHECKSUMS:
            yield f"line {listed.line}: a file is over the limit of {MOST_CHECKSUMS} checksums"


def _sections(mets: Mets) -> Iterator[str]:
    if not mets.objid.strip():
        yield "the mets element has no OBJID"
    if len(mets.objid) > _LONGEST_OBJID:
        yield f"the OBJID is over the limit of {_LONGEST_OBJID:,} characters"
    for name in _SECTIONS:
        if mets.root.find(f"{M}{name}") is None:
            yield f"there is no {name}"
    if not mets.listed:
        yield "no file is listed"
    if mets.header is not None:
        if mets.header.get("CREATEDATE") is None:
            yield "metsHdr has no CREATEDATE"
        if (status := mets.header.get("RECORDSTATUS", _STATUSES[0])) not in _STATUSES:
            yield f"the RECORDSTATUS '{status}' is none of: {', '.join(_STATUSES)}"


def _references(mets: Mets, element: Element) -> Iterator[str]:
    where = f"line {element.sourceline}"
    if (own := element.get("ID")) and mets.by_id[own] is not element:
        yield f"{where}: the ID '{own}' is given more than once"
    for attribute, kinds in _TARGETS.items():
        for key in element.get(attribute, "").split():
            if (target := mets.by_id.get(key)) is None:
                yield f"{where}: {attribute} refers to '{key}', which nothing has as its ID"
            elif _name(target) not in kinds:
                yield f"{where}: {attribute} refers to '{key}', which is a {_name(target)}"


def _is_exact(text: str, *, timed: bool) -> bool:
    match = _EXACT.fullmatch(text.strip())
    if not match or (timed and not match[2]):
        return False
    time = "T00:00:00" if match[2] in (None, "T24:00:00") else match[2]
    try:
        datetime.fromisoformat(match[1] + time + (match[3] or ""))
    except ValueError:
        return False
    return True


def _bad_date(element: Element, name: str, value: str) -> str:
    return (
        f"line {element.sourceline}: the {name} '{value}' is not a valid date; "
        "write it like 2026-03-17T09:12:05+02:00"
    )


def _name(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]
