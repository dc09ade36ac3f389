"""What a store on a removable volume can tell, whether or not the volume holds a container."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal

from msgspec import Struct

from sirf_core.streams import Reader


class MediaHealth(Struct, frozen=True, kw_only=True):
    """What a drive says of a cartridge. A count is None where it does not say."""

    lock: str | None = None
    """Words for what keeps it from being written, such as ``write-protected``."""
    write_error: bool = False
    """Writing to it has failed for good."""
    alerts: tuple[int, ...] = ()
    """The numbers of the TapeAlert flags that are set."""
    loads: int | None = None
    recovered_read_errors: int | None = None
    recovered_write_errors: int | None = None
    permanent_read_errors: int | None = None
    permanent_write_errors: int | None = None
    encrypted: bool | None = None


class Cartridge(Struct, frozen=True, kw_only=True):
    volume: str
    """An identifier that is new each time the cartridge is formatted."""
    serial: str = ""
    """What is on its barcode, which outlasts formatting."""
    name: str = ""
    generation: int = 0
    """Rises whenever the volume is written."""
    block_size: int = 0
    health: MediaHealth = MediaHealth()
    is_present: bool = True
    """False if all there is of it here is a saved list of its files."""


class PlainFile(Struct, frozen=True, kw_only=True):
    """A file, folder or link under the name that whoever wrote it gave it."""

    name: str
    kind: Literal["file", "folder", "link"]
    size: int = 0
    mtime_ns: int
    target: str | None = None
    position: tuple[int, ...] | None = None
    identity: str = ""
    """Tells it from any other on the volume, and outlasts a new name or time but not new bytes."""
    digests: dict[str, str] = {}
    """Those that the volume states for it, by the names of ``sirf_core.digests``."""
    unfinished: bool = False
    """It was still being written when the volume was last indexed."""


class PlainFiles(ABC):
    """A volume seen as a file system. Nothing here writes."""

    start = ""
    """The path within the volume that the store's location names."""

    @abstractmethod
    def cartridge(self) -> Cartridge: ...

    @abstractmethod
    def find(self, name: str) -> PlainFile | None:
        """Describe what a path names, without following links. The empty one is the root."""

    @abstractmethod
    def walk(self, folder: str = "") -> Iterator[PlainFile]:
        """Yield all beneath a folder in name order, each folder before what it holds."""

    @abstractmethod
    def open(
        self, name: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        """As ``Store.open``."""
