"""Composite preservation objects: a manifest that lists the identifiers and digests of parts."""

from __future__ import annotations

from contextlib import closing

from msgspec import Struct

from sirf_core import digests
from sirf_core.catalog import compact
from sirf_core.container import objects
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change
from sirf_core.container.versions import Versions
from sirf_core.container.writer import Writer
from sirf_core.errors import CatalogError, Damaged
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.model.identifiers import identifiers
from sirf_core.results import Problem
from sirf_core.store import chunks
from sirf_core.store.retry import retry
from sirf_core.streams import scratch_file
from sirf_core.units import count


class Part(Struct, omit_defaults=True):
    name: str
    kind: str
    version_id: str
    logical_id: str
    size: int | None = None
    digests: dict[str, str] = {}


class _Manifest(Struct):
    name: str
    packaging: str
    parts: list[Part]


def store_manifest(
    writer: Writer, name: str, parts: EntryMap, packaging: str | None
) -> tuple[str, list[Change]]:
    """Store a manifest of ``parts`` unless the latest one says the same.

    Return its version identifier, and the change that commits it.
    """
    found = writer.container.contents.find([name])
    earlier = Versions(entry for entry in found if entry.role == "manifest").of(name)
    last, new_ids, now = earlier[-1] if earlier else None, identifiers(), times.now()
    packaging = packaging or "composite"
    with scratch_file() as file:
        file.write(compact.encode(_Manifest(name, packaging, [])).removesuffix(b"]}"))
        for number, key in enumerate(sorted(parts.ids, key=lambda key: parts[key].name)):
            e = parts[key]
            ordered = dict(sorted(e.digests.items()))
            part = Part(e.name, e.kind, e.version_id, e.logical_id, e.size, ordered)
            file.write(b"," * bool(number) + b"\n" + compact.encode(part))
        file.write(b"\n]}\n")
        file.seek(0)
        hashing = digests.hash_stream(file)
        entry = Entry(
            logical_id=last.logical_id if last else next(new_ids),
            version_id=next(new_ids),
            parent_id=last.version_id if last else None,
            version=last.version + 1 if last else 1,
            name=name,
            role="manifest",
            created=now,
            checked=now,
            size=hashing.size,
            digests=hashing.digests,
            media_type="application/json",
            packaging=packaging,
        )
        if last and not last.removed and not last.condition and last.digests == entry.digests:
            return last.version_id, []

        def send() -> None:
            file.seek(0)
            objects.LooseSink(writer.store).put(entry, file)

        retry(send)
    event = new_event("information package creation", f"{packaging} of {count(len(parts), 'part')}")
    return entry.version_id, [Change(event, EntryMap([entry]), new=True)]


def read_parts(container: Container, manifest: Entry) -> list[Part]:
    """Raises ``Damaged`` unless the manifest is intact."""
    with closing(objects.Fetcher(container.store)) as fetcher:
        try:
            algorithms, accept = digests.usable(manifest.digests), objects.matching(manifest)
            data = b"".join(
                chunks(digests.HashingReader(fetcher.open(manifest), algorithms, accept))
            )
            return compact.decode(data, _Manifest).parts
        except (Problem, CatalogError) as error:
            raise Damaged(f"the manifest of {manifest.name} cannot be read: {error}") from error
