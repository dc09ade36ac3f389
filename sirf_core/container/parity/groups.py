"""Groups: which stored objects each parity object covers."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from sirf_core import digests
from sirf_core.catalog.sealed import FEW
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.contents import Contents
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.parity.scheme import stored_share
from sirf_core.model.entry import Entry, Extension, Role, tombstone
from sirf_core.model.identifiers import new_identifier
from sirf_core.store import Store

_COVERED: tuple[Role, ...] = ("content", "manifest", "pack", "evidence")
_ORGANIZATION = "sirf-parity"
USUAL_SHARE = 5
# These become the names of scratch files and arguments of par2, so they must be harmless.
_KEY = re.compile(r"(?!.*\.par2)[A-Za-z0-9][A-Za-z0-9._-]{0,99}", re.IGNORECASE)
_NAME = re.compile(r"([^@]+)(?:@([0-9]{1,18}))?")


class Member(NamedTuple):
    """A stored object, or one part of a large one."""

    key: str
    size: int
    start: int | None = None
    """Where a part begins in its object."""

    @property
    def name(self) -> str:
        """What the PAR2 file calls it."""
        return self.key if self.start is None else f"{self.key}@{self.start}"

    @classmethod
    def named(cls, name: str, size: int) -> Member | None:
        """Return None for a name that this program would not have given."""
        match = _NAME.fullmatch(name)
        if not match or not _KEY.fullmatch(match[1]):
            return None
        return cls(match[1], size, int(match[2]) if match[2] else None)


class Group(Struct, frozen=True):
    key: str
    """That of its parity object."""
    listing: str
    """The names of its members. As one text they take little memory."""
    size: int = 0
    share: float = 0
    """0 if it is not known."""
    entry: Entry | None = None

    @classmethod
    def of(cls, entry: Entry) -> Group:
        """An entry that ``recover`` made from the stored object alone lists no members."""
        facts = _facts(entry)
        size, share = _number(facts.get("bytes")), stored_share(facts.get("share")) or 0
        return cls(entry.key, facts.get("members", ""), size, share, entry)

    @property
    def keys(self) -> list[str]:
        return [name.partition("@")[0] for name in self.listing.split()]

    @property
    def is_part(self) -> bool:
        return "@" in self.listing

    @property
    def is_hurt(self) -> bool:
        return bool(self.entry and self.entry.condition)


def listing_of(members: Iterable[Member]) -> str:
    return " ".join(member.name for member in members)


def new_key() -> str:
    return f"parity-{new_identifier()}.par2"


def described(members: Sequence[Member], share: float) -> tuple[Extension, ...]:
    """Return what the entry of a parity object repeats of it, so that it need not be read."""
    facts = {
        "bytes": str(sum(member.size for member in members)),
        "members": listing_of(members),
        "share": f"{share:g}",
    }
    return tuple(Extension(_ORGANIZATION, key, value) for key, value in facts.items())


def vouching(entry: Entry, commit: int) -> Entry:
    """Return a new entry that also says that nothing before this commit waits for parity."""
    mark = Extension(_ORGANIZATION, "upTo", str(commit))
    return replace(entry, extensions=tuple(sorted((*entry.extensions, mark))))


def vouches_up_to(entry: Entry) -> int:
    return _number(_facts(entry).get("upTo"))


def retired(entry: Entry) -> Entry:
    """Return a tombstone. It drops the members, or else the catalog would grow with each merge."""
    stone = tombstone("parity that is no longer needed")
    return replace(entry, removed=stone, extensions=(), revision=max(entry.revision, 0) + 1)


def _facts(entry: Entry) -> dict[str, str]:
    return {e.key: e.value for e in entry.extensions if e.organization == _ORGANIZATION}


def _number(text: str | None) -> int:
    return int(text) if text and text.isascii() and text.isdigit() and len(text) < 19 else 0


def parity_entries(container: Container) -> Iterator[Entry]:
    found = container.contents.find((), ["parity"])
    return (entry for entry in found if entry.role == "parity" and entry.has_bytes)


def stored_parity(store: Store) -> list[str]:
    return sorted(filter(layout.is_parity, store.list_from("", "parity-")))


def share_of(container: Container) -> float | None:
    """Return the share that a container is to have: 0 if it was dropped, and None if never set."""
    if container.asked_parity is not None:
        return container.asked_parity
    return stored_share(container.description.storage.parity)


def has_parity(container: Container) -> bool:
    """Say whether it has any, or has had, so that some may be left in its store."""
    return container.description.storage.parity is not None or any(parity_entries(container))


def forgotten_share(entries: Iterable[Entry], seeming: float | None = None) -> float | None:
    """Return the share for a container that has these entries, and no record of what it was.

    ``seeming`` is the share that its parity objects themselves show.
    """
    shares = [Group.of(e).share for e in entries if e.role == "parity" and e.has_bytes]
    return (max(shares) or seeming or USUAL_SHARE) if shares else None


def spare_key(key: str) -> str:
    """Return where a rebuilt object waits while it replaces the damaged one on a server."""
    return layout.spare_key(key, 0)


def is_covered_role(entry: Entry) -> bool:
    return entry.role in _COVERED


def is_stored_empty(entry: Entry, store: Store) -> bool:
    """Encrypted, even an empty file has bytes."""
    return entry.size == 0 and not store.age_layer


def is_coverable(entry: Entry, store: Store) -> bool:
    """Say whether an entry's stored object should have parity.

    An empty object needs none, and one without a digest cannot be proven good.
    """
    has_bytes = (
        entry.kind == "file" and entry.size is not None and not is_stored_empty(entry, store)
    )
    return (
        is_covered_role(entry)
        and has_bytes
        and bool(digests.usable(entry.digests) and _KEY.fullmatch(entry.key))
    )


class Holders:
    """For each stored object that is in use, one live entry that stands for all its bytes."""

    def __init__(
        self, container: Container, keys: Collection[str] | None, leaving: Collection[str] = ()
    ) -> None:
        """``keys`` None takes every object."""
        self._container, self._leaving = container, leaving
        self._entries, self._named_otherwise = EntryMap(), dict[str, str]()
        self._has_all = False
        self.look_up(keys)

    def look_up(self, keys: Collection[str] | None) -> None:
        """Take in further objects."""
        if self._has_all or (keys is not None and not keys):
            return
        self._has_all, contents = keys is None, self._container.contents
        for entry in contents if keys is None else _search(contents, keys):
            is_whole = entry.has_bytes and entry.offset is None and entry.role != "parity"
            is_asked_for = keys is None or entry.key in keys
            if is_whole and is_asked_for and entry.version_id not in self._leaving:
                self._take(entry)

    def _take(self, entry: Entry) -> None:
        # The names of a moved file share their bytes, and damage may be known under only one.
        if (first := self.get(entry.key)) and (first.damage or not entry.condition):
            return
        if first:
            self._entries.ids.remove(first.version_id)
        if entry.key != entry.version_id or first:
            self._named_otherwise[entry.key] = entry.version_id
        self._entries.put(entry)

    def get(self, key: str) -> Entry | None:
        entry = self._entries.get(self._named_otherwise.get(key, key))
        return entry if entry and entry.key == key else None

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)


def _search(contents: Contents, keys: Collection[str]) -> Iterator[Entry]:
    """Keys that were made at about one time begin alike, which spares decoding a whole catalog."""
    for length in range(24, 5, -3) if contents.catalog and len(keys) > FEW else ():
        if len(starts := {key[:length] for key in keys}) <= FEW:
            return contents.find(sorted(starts))
    return contents.find((), list(keys))
