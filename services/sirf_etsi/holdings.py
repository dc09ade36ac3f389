"""How the objects of one POID lie in the container.

``etsi/USER/POID/v2.json`` is the manifest of a version, and lists what that version added to the
one before. Those files are in ``etsi/USER/POID/v2/``. No text from a request is ever in a name.
"""

from __future__ import annotations

import mimetypes
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import groupby
from typing import NamedTuple

import msgspec

from sirf_core import Commit, Entry, Extension, Metadata, OpenContainer
from sirf_core.errors import Damaged, NotFound, Offline
from sirf_etsi.logs import log
from sirf_etsi.protocol.messages import PO
from sirf_etsi.protocol.results import Code, Failure, shown

UNREADABLE = (Damaged, NotFound, Offline)
ROOT = "etsi"
ORGANIZATION = "etsi-ts-119-512"
_POID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MANIFEST = re.compile(r"v(0|[1-9][0-9]{0,8})\.json")
_OBJECT = re.compile(r"v([1-9][0-9]{0,8})/[0-9]{4,}\.(?!ers$)[^/]+")
_ENDINGS = mimetypes.MimeTypes()  # Python's own table, which is the same on every machine
_IN_MEMORY = 256 << 10


class Origin(StrEnum):
    CLIENT = "client"
    SERVICE = "service"
    """Validation data and reports. They count as evidence."""


class Member(msgspec.Struct, kw_only=True, omit_defaults=True):
    file: str
    version_id: str
    size: int
    sha256: str
    origin: Origin
    format_id: str | None = None
    mime_type: str | None = None
    pronom_id: str | None = None
    id: str | None = None
    related: tuple[str, ...] = ()

    @property
    def version(self) -> str:
        return self.file.partition("/")[0]

    @property
    def stem(self) -> str:
        return self.file.partition(".")[0]

    @property
    def label(self) -> str:
        """What a message to the client calls it."""
        return self.id or self.stem.replace("/", "-")


class Manifest(msgspec.Struct, kw_only=True):
    poid: str
    version: str
    profile: str
    submitter: str
    added: list[Member]


class Listing(NamedTuple):
    members: list[Member]
    gaps: list[str]
    """What is amiss with the manifests, in words for the client."""
    unsure: set[str]
    """The members of which nothing says whether the client or the service made them."""


@dataclass(frozen=True)
class Deposit:
    """An object that is about to be stored."""

    po: PO
    origin: Origin = Origin.CLIENT
    about: int | None = None
    """For what the service has made: the place in the version of the object that it concerns."""


class Holding:
    """What a container had of one POID at one moment, tombstones included."""

    def __init__(self, user: str, poid: str, entries: Iterable[Entry] = ()) -> None:
        self.user, self.poid, self.folder = user, poid, f"{ROOT}/{user}/{poid}"
        self.entries = {entry.version_id: entry for entry in entries}
        self.manifests: dict[int, list[Entry]] = {}
        """Those that have bytes. A version has two if two copies each made it."""
        self._objects: dict[int, list[Entry]] = {}
        self.latest = 0
        """Of any version that there has been, so that no label is ever given twice.

        0 stands for a POID that was reserved, and has no objects yet.
        """
        for entry in sorted(self.entries.values(), key=lambda e: (e.name, e.version_id)):
            if match := _MANIFEST.fullmatch(self._file(entry)):
                if entry.has_bytes:
                    self.manifests.setdefault(int(match[1]), []).append(entry)
            elif match := _OBJECT.fullmatch(self._file(entry)):
                self._objects.setdefault(int(match[1]), []).append(entry)
            self.latest = max(self.latest, int(match[1]) if match else 0)
        self.numbers = {*self.manifests}
        """The versions of which a manifest or an object is left. A deleted POID has none."""
        self.numbers |= {n for n, some in self._objects.items() if any(e.has_bytes for e in some)}

    def _file(self, entry: Entry) -> str:
        return entry.name.removeprefix(f"{self.folder}/")

    @classmethod
    def new(cls, user: str) -> Holding:
        return cls(user, str(uuid.uuid4()))

    @classmethod
    def find(cls, box: OpenContainer, user: str, poid: str, *, deleted: bool = False) -> Holding:
        """Another user's POID fails exactly as one that never was."""
        if _POID.fullmatch(poid):
            holding = cls(user, poid, box.beneath(f"{ROOT}/{user}/{poid}", removed=True))
            if holding.entries if deleted else holding.numbers:
                return holding
        raise unknown(poid)

    @property
    def anchor(self) -> Entry:
        """The entry that the events of reads are logged about."""
        newest = self.manifests[max(self.manifests)] if self.manifests else self.entries.values()
        return next(iter(newest))

    @property
    def profile(self) -> str | None:
        return next(filter(None, (noted(e, "profile") for e in self.entries.values())), None)

    def number_of(self, labels: Iterable[str]) -> int:
        """Each version has all the objects of those before it, so the highest stands for all."""
        known = {f"v{number}": number for number in self.numbers if number}
        known["all"] = self.latest
        try:
            return max((known[label] for label in labels), default=self.latest)
        except KeyError as error:
            message = f"this POID has no version {shown(error.args[0])}"
            raise Failure(Code.UNKNOWN_VERSION, message) from None

    def listing(self, box: OpenContainer, up_to: int) -> Listing:
        """Return every object up to a version, whatever has become of the manifests."""
        found = Listing([], [], set())
        for number in sorted(n for n in {*self.manifests, *self._objects} if 0 < n <= up_to):
            listed, gap = self._listed(box, number)
            found.members.extend(listed.values())
            for entry in self._objects.get(number, ()):
                origin = noted(entry, "origin")
                if entry.version_id not in listed and (gap or (origin and entry.has_bytes)):
                    found.members.append(self._unlisted(entry))
                    found.unsure.update([] if origin else [entry.version_id])
                    gap = gap or f"v{number} has objects that its manifest does not list"
            found.gaps.extend([f"{gap}; tell the operator"] if gap else [])
        return found

    def _listed(self, box: OpenContainer, number: int) -> tuple[dict[str, Member], str | None]:
        manifests, listed, gap = self.manifests.get(number, []), dict[str, Member](), None
        if not manifests:
            gap = f"the manifest of v{number} has been removed"
        elif len(manifests) > 1:
            gap = f"v{number} was made more than once, and has the objects of each"
        for entry in manifests:
            try:
                text = b"".join(box.read(entry.version_id))
                added = msgspec.json.decode(text, type=Manifest).added
                # A manifest can only ever lead to its own POID's files.
                if stray := next((m for m in added if m.version_id not in self.entries), None):
                    raise Damaged(f"{self.folder} has no entry for {stray.file}")
                listed.update((member.version_id, member) for member in added)
            except (*UNREADABLE, msgspec.DecodeError) as error:
                log.error("%s is of no use as a manifest: %s", entry.name, error)
                gap = f"the manifest of v{number} cannot be read"
        return listed, gap

    def _unlisted(self, entry: Entry) -> Member:
        """An entry has all that a manifest says, but for relations and a type's parameters."""
        return Member(
            file=self._file(entry),
            version_id=entry.version_id,
            size=entry.size or 0,
            sha256=entry.digests.get("sha256", ""),
            origin=Origin.SERVICE if noted(entry, "origin") == Origin.SERVICE else Origin.CLIENT,
            format_id=noted(entry, "formatId"),
            mime_type=entry.media_type,
            pronom_id=noted(entry, "pronomId"),
            id=noted(entry, "id"),
        )

    def record_beside(self, member: Member) -> Entry | None:
        """Return the file with the evidence record of a digest list, once there is one."""
        name = self.record_name(member)
        return next((e for e in self.entries.values() if e.name == name and e.has_bytes), None)

    def record_name(self, member: Member) -> str:
        return f"{self.folder}/{member.stem}.ers"

    def add_version(
        self, commit: Commit, number: int, profile: str, deposits: Sequence[Deposit]
    ) -> Entry:
        """Store a version's new objects, and return the entry of its manifest."""
        added = [
            self._store(commit, f"v{number}/{place:04}", deposit)
            for place, deposit in enumerate(deposits, 1)
        ]
        for member, deposit in zip(added, deposits, strict=True):
            member.related += (added[deposit.about - 1].label,) if deposit.about else ()
        manifest = Manifest(
            poid=self.poid, version=f"v{number}", profile=profile, submitter=self.user, added=added
        )
        text = msgspec.json.format(msgspec.json.encode(manifest)) + b"\n"
        metadata = Metadata(extensions=[Extension(ORGANIZATION, "profile", profile)])
        return commit.add(f"{self.folder}/v{number}.json", text, metadata=metadata)

    def _store(self, commit: Commit, stem: str, deposit: Deposit) -> Member:
        po = deposit.po
        media_type = (po.mime_type or "").partition(";")[0].strip().lower()
        file = stem + (_ENDINGS.guess_extension(media_type) or ".bin")
        said = {"id": po.id, "formatId": po.format_id, "pronomId": po.pronom_id}
        said["origin"] = deposit.origin.value
        metadata = Metadata(
            media_type=media_type if "/" in media_type else None,
            extensions=[Extension(ORGANIZATION, key, text) for key, text in said.items() if text],
        )
        data = po.data.read() if po.data.size <= _IN_MEMORY else po.data.open()
        entry = commit.add(f"{self.folder}/{file}", data, digests="sha256", metadata=metadata)
        return Member(
            file=file,
            version_id=entry.version_id,
            size=po.data.size,
            sha256=entry.digests["sha256"],
            origin=deposit.origin,
            format_id=po.format_id,
            mime_type=po.mime_type,
            pronom_id=po.pronom_id,
            id=po.id,
            related=po.related,
        )


def holdings(box: OpenContainer, user: str | None = None) -> Iterator[Holding]:
    """Yield the POIDs of one user, or of all, that have not been deleted."""
    entries = box.beneath(f"{ROOT}/{user}" if user else ROOT, removed=True)
    for place, found in groupby(entries, key=lambda entry: entry.name.split("/")[1:3]):
        if len(place) == 2 and _POID.fullmatch(place[1]):
            holding = Holding(place[0], place[1], found)
            if holding.numbers:
                yield holding


def noted(entry: Entry, key: str) -> str | None:
    found = (e.value for e in entry.extensions if (e.organization, e.key) == (ORGANIZATION, key))
    return next(found, None)


def unknown(poid: str) -> Failure:
    return Failure(Code.UNKNOWN_POID, f"you have nothing with the POID {shown(poid)}")
