"""The names under which a container keeps things in its store."""

from __future__ import annotations

import hashlib
import re

from sirf_core.model import names
from sirf_core.store import Store

FORMAT = 1
MAGIC = "magic.json"
README = "README.txt"
LOG = "log/"
"""This container's own commit records. Whatever is here is part of it."""
HISTORY = "history/"
"""The commit records of containers it was copied from."""
WORK = "work/"
"""Leases of running writers, on stores that cannot lock."""
CATALOGS = ("catalog.json", "catalog.xml")

RECORD = re.compile(r"log/([0-9]{8,18})-([0-9a-f]{64})\.jsonl")
GENERATED = re.compile(
    r"(?:provenance-|pack-|salvage-)?[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}"
    r"(?:\.json|\.tar)?|object-[0-9a-f]{40}|history/[0-9]{8,18}-[0-9a-f]{64}\.jsonl"
)
"""The keys of objects that this product names."""

# Lower case only, because two keys that differ in case are one file on some disks.
_PORTABLE = re.compile(r"(?!cdmi)[a-z0-9][a-z0-9._-]{0,98}[a-z0-9]")
_RESERVED = {MAGIC, README.lower(), *CATALOGS, "log", "history", "work", "segments"}
_UNOWNED = {"lost+found/", "_ltfs_lostandfound/"}


def catalog_key(store: Store) -> str:
    return CATALOGS[store.capabilities.prefers_xml]


def key_for(version_id: str) -> str:
    """Return the key for an object brought here: its identifier, wherever that is safe."""
    if _PORTABLE.fullmatch(version_id) and version_id not in _RESERVED:
        return version_id
    if RECORD.fullmatch(version_id):
        return HISTORY + version_id.removeprefix(LOG)
    return "object-" + hashlib.sha256(names.to_bytes(version_id)).hexdigest()[:40]


def record_key(sequence: int, digest: str) -> str:
    return f"{LOG}{sequence:08}-{digest}.jsonl"


def sequence_of(key: str) -> int:
    return int(key[len(LOG) :].partition("-")[0])


def list_records(store: Store) -> list[str]:
    """Return the keys of a container's own records, each after those it builds on."""
    return sorted(filter(RECORD.fullmatch, store.list(LOG)), key=record_order)


def record_order(key: str) -> tuple[int, str]:
    return sequence_of(key), key


def is_occupant(key: str) -> bool:
    """Say whether a listed key is anything more than the file system's own furniture."""
    return key not in _UNOWNED
