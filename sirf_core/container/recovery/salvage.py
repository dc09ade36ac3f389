"""What can still be learned about objects when the catalog and records have failed."""

from __future__ import annotations

from contextlib import closing, suppress
from typing import IO

import msgspec
from msgspec.structs import replace

from sirf_core import digests
from sirf_core.catalog import limits
from sirf_core.catalog.binding import from_tree
from sirf_core.catalog.compact import within_range
from sirf_core.catalog.lines import LineCodec
from sirf_core.catalog.sealed import read_head
from sirf_core.catalog.syntax import syntax_of
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.foreign import read_unsealed
from sirf_core.container.objects import Place
from sirf_core.container.records import Record
from sirf_core.container.sparing import open_sparingly
from sirf_core.errors import CatalogError, Damaged, NotFound, Offline, Refused, Unsupported
from sirf_core.model import names, times
from sirf_core.model.entry import PROVISIONAL, Condition, Entry, Role
from sirf_core.model.sirf import Catalog
from sirf_core.store import Store

NAMELESS = "recovered"
TRAVELS = ("content", "manifest", "provenance", "evidence")
_ROLE_BY_PREFIX: dict[str, Role] = {
    "README": "readme",
    layout.HISTORY: "log",
    "provenance-": "provenance",
    "pack-": "pack",
    "salvage-": "salvage",
    "evidence-": "evidence",
    "parity-": "parity",
}


def read_what_is_left(file: IO[bytes]) -> tuple[Description | None, EntryMap, bool]:
    """Return a catalog's description and entries as far as they parse, and whether all did."""
    file.seek(0)
    head = file.readline(limits.ITEM)
    description = None
    with suppress(CatalogError, Unsupported):
        description = Description(read_head(head))
    syntax, entries, spoiled = syntax_of(head), EntryMap(), 0
    codec, line = LineCodec(syntax), b""
    while following := file.readline(limits.ITEM):
        line = following
        try:
            entry = codec.decode(line.removesuffix(b"\n").removesuffix(syntax.SEPARATOR))
            entries.put(within_range(entry))
        except CatalogError:
            spoiled += 1
    ours = description is not None and description.storage.id is not None
    if ours and spoiled == 1 and len(line) == len(syntax.last_line("sha256:" + "0" * 64)):
        return description, entries, line.startswith(syntax.last_line("")[:20])
    with suppress(CatalogError):
        return *read_unsealed(file), True
    return description, entries, False


def copied_history(container: Container, keys: set[str]) -> tuple[EntryMap, Description | None]:
    """Return the entries of the containers that this one was copied from, and describe one."""
    theirs, description = Container(container.store, container.medium, container.magic), None
    for key in sorted(key for key in keys if key.startswith(layout.HISTORY)):
        with suppress(NotFound, Damaged), closing(Record.fetch(container.store, key)) as record:
            if record.header.description:
                description = Description(from_tree(Catalog, record.header.description))
            for item in record.items():
                if isinstance(item, Entry) and item.role in TRAVELS:
                    theirs.contents.put(item)
    return EntryMap(theirs.contents), description


def entry_from_key(key: str) -> Entry:
    """Describe an object of which nothing can be read."""
    roles = [role for start, role in _ROLE_BY_PREFIX.items() if key.startswith(start)]
    role: Role = roles[0] if roles else "content"
    version_id = key.replace(layout.HISTORY, layout.LOG, 1)
    return Entry(
        version_id,
        version_id,
        f"{NAMELESS}/{key}" if role == "content" else key,
        role=role,
        created=times.now(),
        revision=PROVISIONAL,
        stored_as=key if key != version_id else None,
    )


def entry_from_object(store: Store, key: str) -> Entry:
    """Describe an object by its own metadata, or failing that by its key. No byte is read."""
    metadata, bare = store.get_metadata(key), entry_from_key(key)
    text = {name.removeprefix("sirf-"): names.percent_decode(v) for name, v in metadata.items()}
    version_id = text.get("version-id") or bare.version_id
    stat = store.stat(key)
    fields = {
        "version_id": version_id,
        "logical_id": text.get("logical-id") or version_id,
        "parent_id": text.get("parent-id"),
        "name": text.get("name") or bare.name,
        "role": bare.role,
        "created": times.from_nanoseconds(int(stat.modified) * 10**9)
        if stat.modified
        else times.now(),
        "size": stat.size,
        "digests": {
            n: text[f"{n}sum"].lower() for n in digests.CATALOG_NAMES if text.get(f"{n}sum")
        },
        "revision": PROVISIONAL,
        "stored_as": key if key != version_id else None,
    }
    entry = msgspec.convert(fields, Entry)
    with suppress(ValueError):
        more = {
            n.replace("-", "_"): text[n]
            for n in ("size", "version", "mtime-ns", "role")
            if n in text
        }
        mode = {"mode": int(text["mode"], 8)} if "mode" in text else {}
        entry = msgspec.convert(fields | more | mode, Entry, strict=False)
    return entry


def entry_from_member(place: Place) -> Entry:
    """Describe a member of a pack by its tar header alone."""
    return place.holding(replace(entry_from_key(place.name), size=place.size))


def with_digest(store: Store, entry: Entry) -> Entry:
    """Give an entry that lacks a digest that of its present bytes, if they can be read."""
    if entry.digests:
        return entry
    length = None if entry.offset is None else entry.size
    try:
        reader = open_sparingly(store, entry.key, offset=entry.offset or 0, length=length)
        with closing(reader):
            hashed = digests.hash_stream(reader)
    except Damaged:
        return replace(entry, condition="damaged")
    except (Refused, Offline):
        return entry
    if entry.offset is not None and hashed.size != entry.size:  # its pack is cut off
        return replace(entry, condition="damaged")
    return replace(entry, size=hashed.size, digests=hashed.digests)


def found_bad(container: Container, entry: Entry, condition: Condition) -> Entry:
    """Return an entry as recovery has just found it, so that no earlier check overrules that."""
    commit = container.next_commit
    return replace(entry, condition=condition, checked=times.now(), checked_in=commit)
