"""How archival packages (AIPs) and their reports lie in the container.

Beneath ``dps/CONTRACT/``, the AIP that is number 2 of its OBJID has::

    packages/OBJID/2_AIP-ID/...     the SIP's files at their own paths, with mets.xml
    reports/OBJID/2_AIP-ID/TRANSFER-ID-ingest-report.xml and .html
    records/OBJID/2_AIP-ID.json     who sent it and when, and which AIP it follows

The record's entry repeats what the record says, and has both ids as identifiers. So finding and
listing read no object, and cost what they return. Each file's entry names its AIP, so
what is added to the folder later is no part of it. An AIP exists until its record is removed, or
the last of its files.
Nothing here ever returns an AIP of another contract than the one that is asked for.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple, Protocol

import msgspec

from sirf_core import Commit, Entry, Extension, Identifier, Metadata, OpenContainer, Relation
from sirf_core.errors import Damaged
from sirf_dps.text import ID

ROOT = "dps"
ORGANIZATION = "finnish-dps"
METS, SIGNATURE = "mets.xml", "signature.sig"
_RECORD = re.compile(rf"{ROOT}/.+/records/[^/]+/([0-9]+)_{ID.pattern}\.json")
_LONGEST_LABEL = 80


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class Form(StrEnum):
    """The two forms of a report. Each is its file's ending, and the value of REST's ``type``."""

    XML = "xml"
    HTML = "html"


class Aip(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """An accepted package. Every text in it is one that XML can hold."""

    id: str
    """A UUID in lower case, as ``transfer_id`` is."""
    contract: str
    objid: str
    number: int
    """1 for the first AIP of its OBJID. This gives their order, which no clock does."""
    previous: str | None = None
    """The id of the AIP that this one updates."""
    transfer_id: str
    transfer: str
    """The SIP's file name."""
    user: str
    accepted: str
    """The date of its report: UTC in whole seconds, like ``2026-03-17T09:12:05Z``."""
    objects: int
    """The number of digital objects, which leaves out mets.xml and signature.sig."""
    size: int
    """The bytes of all the SIP's files, with those two."""

    def place(self, kind: str) -> str:
        return f"{ROOT}/{self.contract}/{kind}/{_label(self.objid)}/{self.number}_{self.id}"

    @property
    def record(self) -> str:
        return f"{self.place('records')}.json"


class File(NamedTuple):
    path: str
    """As in the SIP, such as ``data/a.txt``. A byte that is not UTF-8 is a lone surrogate."""
    entry: Entry
    """Has the size and the SHA-256. ``box.read(entry.version_id)`` yields the checked bytes."""


def report_name(transfer_id: str, form: Form) -> str:
    return f"{transfer_id}-ingest-report.{form}"


def add_files(
    commit: Commit, aip: Aip, contents: Iterable[tuple[str, bytes | Readable]]
) -> list[Entry]:
    """Put the SIP's files in a commit, which ``add_record`` must then complete."""
    folder, marked = aip.place("packages"), Metadata(extensions=[_mark(aip)])
    return [
        commit.add(f"{folder}/{path}", data, digests="sha256", metadata=marked)
        for path, data in contents
    ]


def add_record(commit: Commit, aip: Aip, xml: bytes, html: bytes) -> Entry:
    """Put the reports and the record in the commit that has the files."""
    for form, text in ((Form.XML, xml), (Form.HTML, html)):
        commit.add(f"{aip.place('reports')}/{report_name(aip.transfer_id, form)}", text)
    facts = msgspec.to_builtins(aip)
    metadata = Metadata(
        identifiers=[
            Identifier("preservation-aip-id", aip.id),
            Identifier("preservation-sip-id", aip.transfer_id),
        ],
        relations=[Relation("updates", aip.previous)] if aip.previous else (),
        extensions=[Extension(ORGANIZATION, key, str(value)) for key, value in facts.items()],
    )
    text = msgspec.json.format(msgspec.json.encode(aip)) + b"\n"
    record = commit.add(aip.record, text, metadata=metadata)
    detail = f"accepted the transfer {aip.transfer_id} from {aip.user} as the AIP {aip.id}"
    commit.event("accession", detail, about=[record])
    return record


def listing(box: OpenContainer, contract: str | None = None) -> Iterator[Aip]:
    """Yield the AIPs of a contract, or all. This passes over the entry of every file too."""
    in_doubt = set()  # by name, the files of a contract come before its records
    for entry in box.beneath(f"{ROOT}/{contract}" if contract else ROOT, removed=True):
        if entry.removed and entry.name.endswith(f"/{METS}"):
            in_doubt.add(entry.name.removesuffix(f"/{METS}"))
        for aip in () if entry.removed else _aips([entry]):
            if contract in (None, aip.contract) and (
                aip.place("packages") not in in_doubt or _has_files(box, aip)
            ):
                yield aip


def every_record(box: OpenContainer) -> Iterator[str]:
    """Yield the name of the record of every AIP that the container has, or has had removed."""
    return (e.name for e in box.beneath(ROOT, removed=True) if _RECORD.fullmatch(e.name))


def next_number(box: OpenContainer, contract: str, objid: str) -> int:
    """Return a number that no AIP of this OBJID has had, not even one that was removed."""
    entries = box.beneath(f"{ROOT}/{contract}/records/{_label(objid)}", removed=True)
    return 1 + max((int(m[1]) for e in entries if (m := _RECORD.fullmatch(e.name))), default=0)


def find(box: OpenContainer, contract: str, aip_id: str) -> Aip | None:
    """Return an AIP. Any text may be given, and another contract's id is as one that never was."""
    found = _aips(box.lookup(aip_id)) if ID.fullmatch(aip_id) else ()
    asked = (aip for aip in found if (aip.contract, aip.id) == (contract, aip_id))
    return next((aip for aip in asked if _has_files(box, aip)), None)


def of_transfer(box: OpenContainer, transfer_id: str) -> Aip | None:
    """Return the AIP that a transfer became, under whichever contract. This is not for clients."""
    found = _aips(box.lookup(transfer_id)) if ID.fullmatch(transfer_id) else ()
    return next((aip for aip in found if aip.transfer_id == transfer_id), None)


def versions(box: OpenContainer, contract: str, objid: str) -> list[Aip]:
    """Return the AIPs of one OBJID, oldest first. Each stands for one accepted report."""
    found = _aips(box.beneath(f"{ROOT}/{contract}/records/{_label(objid)}"))
    kept = (aip for aip in found if aip.objid == objid and _has_files(box, aip))
    return sorted(kept, key=lambda aip: (aip.number, aip.id))


def files(box: OpenContainer, aip: Aip) -> Iterator[File]:
    """Yield an AIP's files as they were accepted, by path, with mets.xml and signature.sig.

    One that an operator has removed is yielded too, and reading it raises: an AIP never seems
    whole when it is not. A file or a version that was added later is no part of the AIP.
    """
    folder, mark = aip.place("packages"), _mark(aip)
    entries = box.beneath(folder, removed=True)
    first = [e for e in entries if e.kind == "file" and e.version == 1 and not e.moved_from]
    # An AIP that was stored without marks is known only by its folder.
    for entry in [e for e in first if mark in e.extensions] or first:
        yield File(entry.name.removeprefix(f"{folder}/"), entry)


def mets(box: OpenContainer, aip: Aip) -> bytes:
    """Return the METS document that came in the SIP, or raise ``Damaged``."""
    return _read(box, f"{aip.place('packages')}/{METS}")


def report(box: OpenContainer, aip: Aip, form: Form) -> bytes:
    """Return the report of an AIP's ingest, or raise ``Damaged``. It never expires here."""
    return _read(box, f"{aip.place('reports')}/{report_name(aip.transfer_id, form)}")


def _mark(aip: Aip) -> Extension:
    return Extension(ORGANIZATION, "part_of", aip.id)


def _has_files(box: OpenContainer, aip: Aip) -> bool:
    """Only tombstones say no. Files that are merely absent are damage, which must stay in sight."""
    if any(entry.version == 1 for entry in box.lookup(f"{aip.place('packages')}/{METS}")):
        return True
    return {bool(file.entry.removed) for file in files(box, aip)} != {True}


def _read(box: OpenContainer, name: str) -> bytes:
    for entry in box.lookup(name):
        if (entry.name, entry.version) == (name, 1):
            return b"".join(box.read(entry.version_id))
    raise Damaged(f"{name} has been removed from the container")


def _aips(entries: Iterable[Entry]) -> Iterator[Aip]:
    for entry in entries:
        facts = {e.key: e.value for e in entry.extensions if e.organization == ORGANIZATION}
        if "id" not in facts or entry.version != 1:
            continue
        try:
            aip = msgspec.convert(facts, Aip, strict=False)
        except msgspec.ValidationError:
            continue  # someone's own file, with an extension of this name
        if entry.name == aip.record:
            yield aip


def _label(objid: str) -> str:
    """Return a folder's name that any file system takes, and that is the OBJID where it can be."""
    plain = re.sub(r"^\.|[^A-Za-z0-9._-]|\.$", "_", objid[:_LONGEST_LABEL])
    if plain and plain == objid:
        return plain
    return f"{plain}~{hashlib.sha256(objid.encode(errors='surrogatepass')).hexdigest()[:12]}"
