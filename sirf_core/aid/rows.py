"""The values that go into the finding aid and come out of it."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable
from typing import NamedTuple

from msgspec import Struct

from sirf_core.aid import metadata
from sirf_core.container.container import Container
from sirf_core.model import names, times
from sirf_core.model.entry import Entry
from sirf_core.model.states import State

FILES = "role = 'content' AND kind = 'file'"
"""Picks the holdings that are preserved files."""


class Copy(Struct):
    """A tracked container, or a plain tape."""

    id: int
    place: bytes
    location: bytes
    path: bytes | None
    medium: str
    label: str
    site: str
    interval: float
    container_id: str
    collection_id: str
    collection: str
    state: str
    mark: str
    span_set: str | None
    span_number: int | None
    alert: str | None
    read_at: str
    twin: int
    turns: int
    serial: str
    volume: str
    namesakes: str
    reformatted: int
    plain: int
    health: str
    recipients: str

    @property
    def is_destroyed(self) -> bool:
        return self.state == State.DESTROYED.name

    @property
    def is_emptied(self) -> bool:
        """It was formatted again or destroyed, so it has nothing and will get nothing."""
        return bool(self.reformatted) or self.is_destroyed

    @property
    def online(self) -> bool | None:
        """A mount point is there whichever cartridge is in the drive, so it says nothing."""
        if self.path is None or self.location.startswith(b"ltfs:"):
            return None
        return is_present(self.path)


class Holding(NamedTuple):
    """One entry of a tracked container."""

    version_id: str
    created: str
    name: bytes
    folded: str
    kind: str
    role: str
    version: int
    size: int | None
    modified: str | None
    media_type: str | None
    format_id: str | None
    terms: str
    extensions: str
    removed: bool
    vanished: bool
    reinstated: int
    protected: str
    condition: str | None
    checked: str
    checked_in: int
    """-1 if the check was not of this copy."""


def holding(entry: Entry, *, checked_here: bool) -> Holding:
    terms = [entry.version_id, entry.logical_id, *entry.digests.values()]
    terms += [identifier.value for identifier in entry.identifiers]
    return Holding(
        names.readable(entry.version_id),
        entry.created or "",
        names.to_bytes(entry.name),
        fold(entry.name),
        entry.kind,
        entry.role,
        min(entry.version, 1 << 62),
        entry.size and min(entry.size, 1 << 62),
        None if entry.mtime_ns is None else times.from_nanoseconds(entry.mtime_ns),
        entry.media_type and fold(entry.media_type),
        entry.format_id and fold(entry.format_id),
        "\n" + "\n".join(map(fold, terms)) + "\n",
        metadata.as_lines(entry.extensions) if entry.extensions else "",
        entry.removed is not None,
        False,
        min(entry.reinstated, 1 << 62),
        protected_until(entry),
        entry.condition,
        # An object without a digest has never been verified, whatever its catalog says.
        (entry.checked or "").rstrip("Z") if entry.digests and checked_here else "",
        min(entry.checked_in, 1 << 62) if checked_here else -1,
    )


def protected_until(entry: Entry) -> str:
    return times.FOREVER if entry.holds and entry.active_holds else entry.retain_until or ""


class Totals(NamedTuple):
    objects: int
    bytes: int
    oldest_check: str | None
    last_check: str | None
    overdue: int
    damaged: int
    missing: int


def ids_of(copies: Iterable[Copy]) -> str:
    """Return what SQL's ``IN`` takes."""
    return ", ".join(str(copy.id) for copy in copies)


def span_options(set_id: str | None) -> str:
    """Return the options with which ``copy`` adds to a set, for advice."""
    name = (set_id or "").partition("/")[2]
    return f"--span --set {shlex.quote(name)}" if name else "--span"


def as_time(checked: str | None) -> str | None:
    return times.to_seconds(checked) if checked else None


def fold(text: str) -> str:
    """Return text as searches see it."""
    if text.isascii() and text.isprintable():
        return text.lower()
    return names.normal(names.readable(text).casefold())


def place_of(container: Container) -> bytes:
    medium = container.medium
    if container.is_plain:  # whose saved index does not give its serial
        return f"volume:{container.description.id}".encode()
    return place_at(container.store.location, medium.path, medium.identifier)


def place_at(location: str, path: str | None, identifier: str | None = None) -> bytes:
    """Return what a copy is known by: its medium's own identifier, or else where it is."""
    place = identifier or (path and os.path.realpath(path))
    return names.to_bytes(place or location.partition("?")[0].rstrip("/"))


def is_present(path: bytes) -> bool:
    """An empty folder is taken for a mount point without its disk."""
    try:
        with os.scandir(path) as found:
            return any(found)
    except OSError:
        return os.path.isfile(path)
