"""The names under which a container keeps things in its store."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator

from sirf_core.errors import Damaged, NotFound, Refused
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.store import Store

FORMAT = 2
MAGIC = "magic.json"
README = "README.txt"
LATER_README = f"README-{FORMAT}.txt"
"""An upgraded container keeps the README that it had, and gains this one."""
LOG = "log/"
"""This container's own commit records. Whatever is here is part of it."""
HISTORY = "history/"
"""The commit records of containers it was copied from."""
WORK = "work/"
"""Leases of running writers, on stores that cannot lock."""
SUMS = "sums/"
"""In an encrypted container, the digests of the ciphertext."""
CATALOGS = ("catalog.json", "catalog.xml")
LARGE_CATALOG = 2 << 20
"""From this size a catalog is worth an index, and a check alone does not write it again."""

RECORD = re.compile(r"log/([0-9]{8,18})-([0-9a-f]{64})\.jsonl")

# Lower case only, because two keys that differ in case are one file on some disks.
_PORTABLE = re.compile(r"(?!cdmi)[a-z0-9][a-z0-9._-]{0,98}[a-z0-9]")
_RESERVED = {MAGIC, README.lower(), *CATALOGS, "log", "history", "work", "segments", "sums"}
_LITTER = re.compile(
    r"(?:lost\+found|_ltfs_lostandfound|System Volume Information|\$RECYCLE\.BIN|@eaDir|#recycle"
    r"|\.(?:Trashes|Trash-[0-9]+|TemporaryItems|Spotlight-V100|fseventsd|snapshot|zfs))/"
    r"|\.DS_Store|\._[^/]*|(?:eh)?thumbs\.db|desktop\.ini|\.directory|\.localized|Icon\r",
    re.IGNORECASE,
)


def catalog_key(store: Store) -> str:
    return CATALOGS[store.capabilities.prefers_xml]


def key_for(version_id: str) -> str:
    """Return the key for an object brought here: its identifier, wherever that is safe."""
    if (
        _PORTABLE.fullmatch(version_id)
        and version_id not in _RESERVED
        and not is_parity(version_id)
    ):
        return version_id
    if RECORD.fullmatch(version_id):
        return HISTORY + version_id.removeprefix(LOG)
    return "object-" + hashlib.sha256(names.to_bytes(version_id)).hexdigest()[:40]


def is_parity(key: str) -> bool:
    return key.startswith("parity-") and key.endswith(".par2")


def spare_key(version_id: str, moves: int) -> str:
    """Return another key for an object whose usual one is locked, or a bad spot."""
    return "object-" + hashlib.sha256(names.to_bytes(f"{version_id}/{moves}")).hexdigest()[:40]


def former_keys(version_id: str, moves: int) -> list[str]:
    """Return the spare keys that an object which has moved so often may have left behind."""
    return [spare_key(version_id, number) for number in range(1, min(moves, 1000))]


def vacated_keys(entry: Entry) -> set[str]:
    """Return all the keys under which mending may have left the damaged bytes of an entry."""
    if not entry.moves:
        return set()
    return {key_for(entry.version_id), *former_keys(entry.version_id, entry.moves)} - {entry.key}


def record_key(sequence: int, digest: str) -> str:
    return f"{LOG}{sequence:08}-{digest}.jsonl"


def sequence_of(key: str) -> int:
    return int(key.partition("/")[2].partition("-")[0])


def list_records(store: Store, after: int = 0) -> list[str]:
    """Return the keys of a container's own records, each after those it builds on.

    Those numbered up to ``after`` may be left out.
    """
    # Keys sort as their numbers do only while those have eight digits.
    listed = store.list_from(LOG, f"{LOG}{after + 1:08}") if 0 < after < 10**7 else store.list(LOG)
    return sorted(filter(RECORD.fullmatch, listed), key=record_order)


def record_order(key: str) -> tuple[int, str]:
    return sequence_of(key), key


def is_occupant(key: str) -> bool:
    """Say whether a listed key is more than what file systems and desktops leave about."""
    return not _LITTER.fullmatch(key.removeprefix(HISTORY).removeprefix(LOG))


def stored_keys(store: Store) -> Iterator[str]:
    """Yield the keys that may hold preservation objects, apart from the container's records."""
    for folder in ("", HISTORY):
        for key in filter(is_occupant, store.list(folder)):
            if not key.endswith("/") and key not in (MAGIC, *CATALOGS):
                yield key


def exists(store: Store, key: str) -> bool:
    """Say whether anything is stored under a key, readable or not."""
    try:
        store.stat(key)
    except (NotFound, Refused):
        return False
    except Damaged:
        pass
    return True
