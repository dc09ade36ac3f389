"""Which container a work folder belongs to. In the work folder::

    container/identity.json     its id, and that of its collection
    container/aips              the name of every AIP's record that it is known to have had
    container/lost              those that an operator has gone on without

The id tells another container from it. Only the list tells it from an older state of itself.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

import sirf_core
from sirf_core import Entry, OpenContainer
from sirf_core.errors import Conflict, Damaged, NotFound
from sirf_core.units import count
from sirf_dps import durable, holdings
from sirf_dps.holdings import Aip
from sirf_dps.homes import Homes
from sirf_service.vault import Vault

log = logging.getLogger("sirf.dps")


@dataclass(frozen=True)
class Move:
    """What an operator allows at a start. Both are exact, so neither is a standing permission."""

    adopt: str | None = None
    lost_aips: int = 0


class _Identity(msgspec.Struct, frozen=True):
    id: str
    collection_id: str


class BoundVault(Vault):
    """Opens only the work folder's own container, and makes one only for a new work folder."""

    def __init__(self, location: str, homes: Homes, move: Move | None = None) -> None:
        folder, self._move = homes.private("container"), move or Move()
        self._identity, self._aips, self._lost = (
            folder / name for name in ("identity.json", "aips", "lost")
        )
        try:
            super().__init__(location, create=not self._identity.exists())
        except NotFound as error:
            if not self._identity.exists():
                raise
            raise NotFound(
                f"{location} does not hold the container that {homes.work} belongs to, and no new "
                f"one is made; is its disk mounted? ({error})"
            ) from error
        self._move = Move()

    def require_stored(self, entries: Iterable[Entry]) -> None:
        """Raise unless these are on the disk that is there now. A commit checks which container
        it has only as it begins, and a large SIP leaves hours for a disk to go."""
        with sirf_core.open_store(self._location) as store:
            for entry in entries if store.capabilities.local else ():
                try:
                    store.stat(entry.key)
                except NotFound as error:
                    raise Conflict(
                        f"{self._location} no longer has {entry.name}, which was just stored; "
                        "was its disk unmounted or swapped?"
                    ) from error

    def note(self, aip: Aip) -> None:
        """Remember a committed AIP, before anyone is told of it. This may be redone."""
        self.require_stored(e for _, e in holdings.files(self.box(), aip) if e.has_bytes)
        with self._lock, self._aips.open("ab") as file:
            file.write(f"\n{aip.record}\n".encode())  # which also ends a line that a crash tore
            file.flush()
            os.fsync(file.fileno())

    def _admit(self, box: OpenContainer) -> None:
        info = sirf_core.info(self._location)
        found = _Identity(info.id, info.collection_id)
        own = self._own() or found
        if found.id != own.id and found.collection_id != own.collection_id:
            raise Conflict(
                f"{self._location} holds another collection than the container {own.id}, which "
                "--work belongs to; mount the right disk, or give this one a --work of its own"
            )
        if found.id not in (own.id, self._move.adopt):
            raise Conflict(
                f"{self._location} is a copy of the container {own.id}, which --work belongs to; "
                f"to move to this copy for good, start once with --adopt {found.id}"
            )
        there = set(holdings.every_record(box))
        if lacking := sorted(self._known() - there):
            self._go_without(lacking, found)
        durable.write(self._aips, _lines(sorted(there)))
        durable.write(self._identity, msgspec.json.encode(found))

    def _go_without(self, lacking: list[str], found: _Identity) -> None:
        what = f"{self._location} lacks {count(len(lacking), 'accepted AIP')}"
        if self._move != Move(found.id, len(lacking)):
            raise Conflict(
                f"{what}, such as {lacking[0]}; bring it up to date with sirf copy, or if no copy "
                f"has them, start once with --adopt {found.id} --lost-aips {len(lacking)}"
            )
        earlier = self._lost.read_bytes() if self._lost.exists() else b""
        durable.write(self._lost, earlier + _lines(lacking))
        log.warning("%s, which must be sent again; %s lists them", what, self._lost)

    def _own(self) -> _Identity | None:
        try:
            return msgspec.json.decode(self._identity.read_bytes(), type=_Identity)
        except FileNotFoundError:
            return None
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise Damaged(
                f"{self._identity} is damaged; make sure that {self._location} is the right "
                "container, and delete that file"
            ) from error

    def _known(self) -> set[str]:
        text = self._aips.read_text("utf-8", "replace") if self._aips.exists() else ""
        return {line for line in text.split("\n") if line.endswith(".json")}


def _lines(names: list[str]) -> bytes:
    return "".join(f"{name}\n" for name in names).encode()
