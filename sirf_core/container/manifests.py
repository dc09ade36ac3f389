"""Composite preservation objects: a manifest that lists the identifiers and digests of parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import IO

from msgspec import Struct

from sirf_core import digests
from sirf_core.catalog import compact, limits
from sirf_core.container import objects
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.rereading import Rereader
from sirf_core.container.sinks import LooseSink
from sirf_core.container.versions import Versions, as_name
from sirf_core.errors import CatalogError, Damaged, Unreachable
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.model.identifiers import identifiers
from sirf_core.results import Problem
from sirf_core.store import chunks
from sirf_core.store.retry import retry
from sirf_core.streams import PieceReader, scratch_file, spool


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
    container: Container, name: str, parts: EntryMap, packaging: str | None, message: str | None
) -> tuple[Entry, Entry | None]:
    """Store a manifest of ``parts`` unless the latest one says the same and is good.

    Return the entry that stands for the composite, and that of what was stored. The two differ
    if the latest is damaged, and what was stored can mend it.
    """
    found = container.contents.find([name])
    manifests = Versions(entry for entry in found if entry.role == "manifest")
    earlier = manifests.of(name)
    last, new_ids, now = earlier[-1] if earlier else None, identifiers(), times.now()
    packaging = packaging or "composite"
    with scratch_file() as file:
        file.write(compact.encode(_Manifest(name, packaging, [])).removesuffix(b"]}"))
        for number, key in enumerate(sorted(parts.ids, key=lambda key: parts[key].name)):
            e = parts[key]
            ordered = dict(sorted(e.digests.items()))
            part = Part(e.name, e.kind, e.version_id, e.logical_id, e.size, ordered)
            file.write((b",\n" if number else b"\n") + compact.encode(part))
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
            checked_in=container.next_commit,
            message=message,
            size=hashing.size,
            digests=hashing.digests,
            media_type="application/json",
            packaging=packaging,
        )
        same = last if last and not last.removed and last.digests == entry.digests else None
        if manifests.rivals(name):
            same = None  # only a new version settles a fork
        if same and not same.condition:
            return same, None

        def send() -> None:
            file.seek(0)
            LooseSink(container.store).put(entry, file)

        retry(send)
    return same or entry, entry


def composites_named(container: Container, wanted: Sequence[str]) -> dict[str, list[Entry]]:
    """Return the manifests of each text that is exactly the name of a composite."""
    names = {text: as_name(text) for text in wanted}
    found = container.contents.find(sorted(names.values()))
    manifests = Versions(entry for entry in found if entry.role == "manifest")
    return {text: manifests.of(name) for text, name in names.items() if name in manifests.names}


def read_parts(container: Container, manifest: Entry) -> Iterator[Part]:
    """Yield a composite's parts. Raises ``Damaged`` before any, unless the manifest is intact."""
    algorithms, accept = digests.usable(manifest.digests), objects.matching(manifest)
    rereader = Rereader(container.store)

    def fetch(again: bool) -> IO[bytes]:
        with closing(objects.Fetcher(container.store)) as fetcher:
            pieces = compact.bounded(fetcher.open(manifest, again), manifest.size, limits.MANIFEST)
            return spool(digests.HashingReader(PieceReader(pieces), algorithms, accept))

    try:
        with rereader.insist(manifest, fetch) as file:
            container.notice(rereader.bad_replicas)
            for line in islice(compact.lines_of(chunks(file)), 1, None):
                if line != b"]}":
                    yield compact.decode(line.removesuffix(b","), Part)
    except (Problem, CatalogError) as error:
        problem = error if isinstance(error, Problem) else objects.problem_for(error, manifest.key)
        container.notice([problem.finding(manifest)])
        kind = Unreachable if problem.status == "unchecked" else Damaged
        raise kind(f"the manifest of {manifest.name} cannot be read: {error}") from error
