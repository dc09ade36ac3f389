"""What can still be learned about objects when the catalog and records have failed."""

from __future__ import annotations

from contextlib import closing, suppress
from typing import IO

import msgspec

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
from sirf_core.errors import CatalogError, Damaged, NotFound, Unsupported
from sirf_core.model import names, times
from sirf_core.model.entry import PROVISIONAL, Entry, Role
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


def entry_from_object(store: Store, key: str) -> Entry:
    """Describe an object by its own metadata, or failing that by its key and present bytes."""
    metadata = store.get_metadata(key)
    text = {name.removeprefix("sirf-"): names.percent_decode(v) for name, v in metadata.items()}
    role = next(
        (role for start, role in _ROLE_BY_PREFIX.items() if key.startswith(start)), "content"
    )
    version_id = text.get("version-id") or key.replace(layout.HISTORY, layout.LOG, 1)
    stat = store.stat(key)
    fields = {
        "version_id": version_id,
        "logical_id": text.get("logical-id") or version_id,
        "parent_id": text.get("parent-id"),
        "name": text.get("name") or (f"{NAMELESS}/{key}" if role == "content" else key),
        "role": role,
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
    if not entry.digests:
        with closing(store.open(key)) as reader:
            entry.digests = digests.hash_stream(reader).digests
    return entry


def entry_from_member(store: Store, place: Place) -> Entry:
    """Describe a member of a pack by its tar header and present bytes alone."""
    entry = Entry(place.name, place.name, f"{NAMELESS}/{place.name}", size=place.size)
    entry.created, entry.revision = times.now(), PROVISIONAL
    with closing(store.open(place.key, offset=place.offset or 0, length=place.size)) as reader:
        entry.digests = digests.hash_stream(reader).digests
    return place.holding(entry)
