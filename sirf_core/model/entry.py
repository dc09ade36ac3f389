"""An entry: everything known about one version of one preservation object."""

from __future__ import annotations

from typing import Any, Literal, TypeVar, get_args

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.model import times
from sirf_core.model.events import operator

T = TypeVar("T", bound=Any)

PROVISIONAL = -(1 << 30)
"""The revision of an entry that ``recover`` pieced together. A recorded one overrules it."""

Kind = Literal["file", "folder", "link"]
Role = Literal[
    "content", "manifest", "provenance", "log", "pack", "readme", "salvage", "evidence", "parity"
]
Condition = Literal["damaged", "missing"]

OWN_ROLES: tuple[Role, ...] = get_args(Role)[1:]
"""The roles of the objects that a container keeps about itself."""
HISTORY: tuple[Role, ...] = ("provenance", "log")
BULK: tuple[Role, ...] = ("content", "pack", "parity")
"""The roles of the objects that grow with what is preserved, and so count against a budget."""


class Identifier(Struct, frozen=True, order=True):
    """A further identifier, such as an ARK or a DOI."""

    type: str
    value: str
    scope: Literal["logical", "version", "name"] = "logical"


class Relation(Struct, frozen=True, order=True):
    """A reference to another object: by version identifier if internal, else by any name."""

    role: str
    value: str
    type: str = "external"


class Extension(Struct, frozen=True, order=True):
    organization: str
    key: str
    value: str


class Hold(Struct, frozen=True, order=True):
    id: str
    placed: str
    agent: str = ""
    reason: str = ""
    released: str = ""


class Tombstone(Struct, frozen=True, order=True):
    time: str
    agent: str
    reason: str


# Not keyword-only, which would make it several times slower to send to a worker.
class Entry(Struct, omit_defaults=True, gc=False):
    """Treat it as read-only. docs/format.md says what each field means."""

    version_id: str
    logical_id: str
    name: str
    kind: Kind = "file"
    role: Role = "content"
    version: int = 1
    parent_id: str | None = None
    created: str | None = None
    size: int | None = None
    digests: dict[str, str] = {}
    originators: tuple[tuple[str, str], ...] = ()
    message: str | None = None
    target: str | None = None

    mtime_ns: int | None = None
    fingerprint: int | None = None
    mode: int | None = None
    media_type: str | None = None
    format_id: str | None = None
    packaging: str = "none"
    extensions: tuple[Extension, ...] = ()
    revision: int = 0

    identifiers: tuple[Identifier, ...] = ()
    relations: tuple[Relation, ...] = ()
    retain_until: str | None = None
    holds: tuple[Hold, ...] = ()
    removed: Tombstone | None = None

    stored_as: str | None = None
    offset: int | None = None
    moves: int = 0
    checked: str | None = None
    condition: Condition | Literal["lost"] | None = None

    original: dict[str, Any] | None = None

    checked_in: int = 0
    reinstated: int = 0
    revisions: tuple[tuple[str, int], ...] = ()

    absences: int = 0
    moved_from: str | None = None

    @property
    def key(self) -> str:
        """The stored name that holds the bytes: the entry's own object, or its pack."""
        return self.stored_as or self.version_id

    @property
    def has_bytes(self) -> bool:
        return self.kind == "file" and self.removed is None

    @property
    def place(self) -> tuple[str, int | None]:
        """Where the bytes are. A file that was moved shares that with its earlier name."""
        return self.key, self.offset

    @property
    def has_left(self) -> bool:
        """The last ``add`` that looked for it did not find it in the source."""
        return self.absences % 2 == 1

    @property
    def is_lost(self) -> bool:
        """This copy has written its bytes off. It stays live, so any other copy can mend it."""
        return self.condition == "lost" and self.has_bytes

    @property
    def damage(self) -> Condition | None:
        """What is known to be wrong with its bytes, and has not been written off."""
        return self.condition if self.has_bytes and self.condition != "lost" else None

    @property
    def active_holds(self) -> list[str]:
        return list(dict.fromkeys(hold.id for hold in self.holds if not hold.released))

    def protection(self) -> str | None:
        """Say why the object may not be removed now, if it may not."""
        if self.active_holds:
            return f"it is under hold {', '.join(self.active_holds)}"
        if self.retain_until == times.FOREVER:
            return "it is retained forever"
        if self.retain_until and self.retain_until >= times.now():
            return f"it is retained until {self.retain_until}"
        return None


def union(*groups: tuple[T, ...]) -> tuple[T, ...]:
    """Return the items of all groups once each, in the order that entries keep them."""
    return tuple(sorted(set().union(*groups)))


def terms(entry: Entry) -> list[str]:
    """Return what an entry can be looked up by, besides its digests."""
    found = [entry.name, entry.version_id, entry.logical_id, entry.role]
    found += filter(None, (entry.stored_as, entry.condition))
    found += (identifier.value for identifier in entry.identifiers)
    return found


def facts(entry: Entry) -> Entry:
    """Return the part of an entry on which a catalog and its commit records must agree."""
    # Writers that make a container at once each store the README, under one identifier.
    created = None if entry.role == "readme" else entry.created
    return replace(
        entry, created=created, checked=None, checked_in=0, condition=None, original=None
    )


def next_reinstatement(before: int, *, asked_for: bool) -> int:
    """Return ``reinstated`` for undoing a removal: odd if a person asked, and even if in doubt."""
    return before + 1 + (before % 2 == asked_for)


def tombstone(reason: str) -> Tombstone:
    return Tombstone(times.now(), operator(), reason)


def same_object(one: Entry, other: Entry) -> bool:
    """Say whether two entries with one version identifier describe the same bytes."""
    common = one.digests.keys() & other.digests.keys()
    if not common:
        return (one.kind, one.created, one.target) == (other.kind, other.created, other.target)
    return all(one.digests[name] == other.digests[name] for name in common)
