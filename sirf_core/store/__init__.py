"""What a back end implements, and how one is found for a location."""

from sirf_core.store.cartridges import Cartridge, MediaHealth, PlainFile, PlainFiles
from sirf_core.store.interface import (
    ABSENT,
    Capabilities,
    Leftover,
    Medium,
    Protection,
    Reader,
    RemoteHash,
    Space,
    Stat,
    Store,
    check_key,
)
from sirf_core.store.opening import open_store
from sirf_core.streams import CHUNK, Readable, chunks

__all__ = [
    "ABSENT",
    "CHUNK",
    "Capabilities",
    "Cartridge",
    "Leftover",
    "MediaHealth",
    "Medium",
    "PlainFile",
    "PlainFiles",
    "Protection",
    "Readable",
    "Reader",
    "RemoteHash",
    "Space",
    "Stat",
    "Store",
    "check_key",
    "chunks",
    "open_store",
]
