"""What a back end implements, and how one is found for a location."""

from sirf_core.store.interface import (
    ABSENT,
    CHUNK,
    Capabilities,
    Leftover,
    Medium,
    Readable,
    Reader,
    RemoteHash,
    Space,
    Stat,
    Store,
    check_key,
    chunks,
)
from sirf_core.store.registry import open_store

__all__ = [
    "ABSENT",
    "CHUNK",
    "Capabilities",
    "Leftover",
    "Medium",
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
