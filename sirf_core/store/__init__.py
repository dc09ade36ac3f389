"""What a back end implements, and how one is found for a location."""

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
    open_store,
)
from sirf_core.streams import CHUNK, Readable, chunks

__all__ = [
    "ABSENT",
    "CHUNK",
    "Capabilities",
    "Leftover",
    "Medium",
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
