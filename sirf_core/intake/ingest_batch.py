"""The workers' half of ``add``: reading, hashing and storing files."""

from __future__ import annotations

from functools import partial
from operator import itemgetter

from msgspec import Struct

from sirf_core import digests
from sirf_core.container import objects
from sirf_core.container.sinks import Sink
from sirf_core.execution.batches import store_each
from sirf_core.execution.progress import Meter
from sirf_core.execution.workers import Outcome
from sirf_core.intake import formats
from sirf_core.intake.source import Changed, Opened, Source
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.store import Store

Job = tuple[Entry, Entry | None]
"""A new entry with any digests that came with the file, and a stored one it may turn out to be."""

entry_of = itemgetter(0)
_TRIES = 3


class Settings(Struct, frozen=True, kw_only=True):
    algorithms: tuple[str, ...]
    pack: bool = False
    identify: bool = False
    rehash: bool = False


class Ingested(Outcome, kw_only=True):
    hashed: list[Entry] = []
    """The files that have only been hashed, to be compared with stored ones."""


def ingest_batch(
    store: Store, source: Source, settings: Settings, jobs: list[Job], meter: Meter
) -> Ingested:
    outcome = Ingested()

    def send(sink: Sink, job: Job) -> None:
        entry, stored = job
        supplied = entry.digests
        for tries_left in reversed(range(_TRIES)):
            try:
                if settings.identify and not entry.format_id:
                    with source.local_path(entry) as path:
                        formats.identify(entry, path)
                elif stored is None and source.rereadable and not entry.format_id:
                    formats.forget_warning(entry)
                if stored is not None:
                    wanted = (*settings.algorithms, *digests.usable(stored.digests))
                    _read(source, entry, wanted, None, meter)
                    outcome.hashed.append(entry)
                    return
                _read(source, entry, settings.algorithms, sink, meter)
                return
            except BaseException as error:
                entry.digests, entry.format_id = supplied, None
                if not (isinstance(error, Changed) and tries_left):
                    raise

    store_each(store, jobs, entry_of, send, outcome, pack=settings.pack)
    return outcome


def _read(
    source: Source,
    entry: Entry,
    algorithms: tuple[str, ...],
    sink: Sink | None,
    meter: Meter,
) -> None:
    file = source.open(entry)
    try:
        if entry.digests or sink is None:
            algorithms = tuple(dict.fromkeys((*algorithms, *entry.digests)))
        accept = partial(_accept, file, entry)
        if sink is None:
            objects.check(file, entry.size, algorithms, accept, meter.advance)
        else:
            sink.put(entry, objects.hashed(file, entry.size, algorithms, accept, meter.advance))
    finally:
        file.close()


def _accept(file: Opened, entry: Entry, size: int, found: dict[str, str]) -> None:
    file.confirm(size)
    for name, value in entry.digests.items():
        if not digests.agree(name, found[name], value):
            who = next((who for of, who in entry.originators if of == name), "the list")
            raise Problem("damaged", f"its {name} is {found[name]}, but {who} says {value}")
    entry.size, entry.digests = size, found
