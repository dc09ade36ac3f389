"""Where DIPs lie in the work folder, from their order to their expiry.

``dips/DIP-ID/`` holds ``record.json``, the METS document, the history, and the package while it is
being made. The last step moves the package into its user's ``disseminated``. So no user ever sees
part of one, and a kill at any moment leaves a DIP that is either complete or still under way.
"""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from enum import Enum, StrEnum, auto
from pathlib import Path

import msgspec

from sirf_dps import durable
from sirf_dps.holdings import Aip
from sirf_dps.homes import Folder, Homes
from sirf_dps.text import ID

log = logging.getLogger("sirf.dps")


class Format(StrEnum):
    ZIP = "zip"
    TAR = "tar"


class Part(StrEnum):
    RECORD = "record.json"
    METS = "mets.xml"
    HISTORY = "history.xml"
    DRAFT = "package.part"


class State(Enum):
    UNDER_WAY = auto()
    COMPLETE = auto()
    FAILED = auto()
    GONE = auto()
    """It has expired, or its user has deleted the package over SFTP."""


class Dip(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: str
    contract: str
    aip: str
    user: str
    format: Format
    ordered: float
    ended: float | None = None
    """When it was built, or failed. Its time on the shelf counts from here."""
    sha256: str | None = None
    """Of the package, once that is built and checked."""
    failure: str | None = None
    """Why there is no package, in words for the client."""


class Shelf:
    """Any number of threads may use it."""

    def __init__(self, homes: Homes, keep: float) -> None:
        self._homes, self._keep, self._folder = homes, keep, homes.private("dips")
        self._lock = threading.Lock()  # keeps a sweep from a folder whose record is yet to come

    def order(self, aip: Aip, user: str, format: Format) -> Dip:
        """Note durably that a new DIP is wanted."""
        dip = Dip(
            id=str(uuid.uuid4()),
            contract=aip.contract,
            aip=aip.id,
            user=user,
            format=format,
            ordered=time.time(),
        )
        with self._lock:
            return self._record(dip)

    def note_built(self, dip: Dip, sha256: str) -> Dip:
        return self._record(msgspec.structs.replace(dip, ended=time.time(), sha256=sha256))

    def deliver(self, dip: Dip) -> None:
        durable.move(self.path(dip, Part.DRAFT), self.package(dip))

    def fail(self, dip: Dip, reason: str) -> None:
        """Keep only the reason. The bytes go first, since a full disk may be that reason."""
        for path in (self.package(dip), *(self.path(dip, p) for p in Part if p != Part.RECORD)):
            path.unlink(missing_ok=True)
        self._record(msgspec.structs.replace(dip, ended=time.time(), sha256=None, failure=reason))

    def delete(self, dip: Dip) -> None:
        with self._lock:
            self.package(dip).unlink(missing_ok=True)
            durable.remove(self._folder / dip.id)

    def find(self, contract: str, dip_id: str) -> Dip | None:
        """Any text may be given, and another contract's id is as one that never was."""
        dip = self._read(dip_id) if ID.fullmatch(dip_id) else None
        return dip if dip and dip.contract == contract else None

    def contract_of(self, name: str) -> str | None:
        """Return the contract of the DIP whose package has this file name, if there is one."""
        dip = self._read(dip_id) if ID.fullmatch(dip_id := name.partition(".")[0]) else None
        return dip.contract if dip else None

    def state(self, dip: Dip) -> State:
        if dip.ended is None or (dip.sha256 and self.path(dip, Part.DRAFT).exists()):
            return State.UNDER_WAY
        if time.time() > dip.ended + self._keep:
            return State.GONE
        if dip.failure:
            return State.FAILED
        return State.COMPLETE if self.package(dip).exists() else State.GONE

    def path(self, dip: Dip, part: Part) -> Path:
        return self._folder / dip.id / part

    def package(self, dip: Dip) -> Path:
        return self._homes.folder(dip.user, Folder.DISSEMINATED) / f"{dip.id}.{dip.format}"

    def under_way(self) -> list[Dip]:
        found = (dip for dip in self._all() if self.state(dip) is State.UNDER_WAY)
        return sorted(found, key=lambda dip: dip.ordered)

    def built(self) -> Iterator[Dip]:
        return (dip for dip in self._all() if dip.sha256 and self.state(dip) is not State.GONE)

    def sweep(self) -> None:
        """Remove what is left of the DIPs that are gone, or that have lost their record."""
        for dip_id in self._ids():
            with self._lock:
                if (dip := self._read(dip_id)) is None:
                    for user in self._homes.users():
                        home = self._homes.folder(user, Folder.DISSEMINATED)
                        for format in Format:
                            (home / f"{dip_id}.{format}").unlink(missing_ok=True)
                    durable.remove(self._folder / dip_id)
            if dip and self.state(dip) is State.GONE:
                self.delete(dip)

    def _ids(self) -> list[str]:
        return [path.name for path in self._folder.iterdir() if ID.fullmatch(path.name)]

    def _all(self) -> Iterator[Dip]:
        return filter(None, map(self._read, self._ids()))

    def _read(self, dip_id: str) -> Dip | None:
        try:
            return msgspec.json.decode((self._folder / dip_id / Part.RECORD).read_bytes(), type=Dip)
        except FileNotFoundError:
            return None
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            log.warning("the DIP %s is dropped, since its record is damaged: %s", dip_id, error)
            return None

    def _record(self, dip: Dip) -> Dip:
        durable.write(self.path(dip, Part.RECORD), msgspec.json.encode(dip))
        return dip
