"""Commit records. Writing one is the commit point, and together they are the audit log.

A record is JSON lines: a header, then each event followed by the entries it changed. Its key
holds its own SHA-256, so naming the records before it puts the whole chain under fixity.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import IO, Any

from msgspec import Struct

from sirf_core.catalog import compact, limits
from sirf_core.catalog.compact import bounded, lines_of, within_range
from sirf_core.container import layout
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import require_format
from sirf_core.container.objects import problem_for
from sirf_core.container.rereading import Rereader
from sirf_core.errors import CatalogError, Damaged, NotFound, Refused
from sirf_core.model import times
from sirf_core.model.entry import PROVISIONAL, Condition, Entry
from sirf_core.model.events import Agent, Event, new_event
from sirf_core.results import Finding, Problem
from sirf_core.store import Store, chunks
from sirf_core.streams import PieceReader, scratch_file, spool
from sirf_core.units import count

_PER_EVENT = 20_000


class Header(Struct, kw_only=True, omit_defaults=True):
    format: int
    sequence: int
    time: str
    container: str
    previous: list[str]
    description: dict[str, Any] | None = None
    """The catalog without its entries, whenever the commit changes that."""


class _Versioned(Struct):
    format: int


class _EventLine(Struct):
    event: Event


class Change(Struct):
    """An event and the new state of the entries it touched."""

    event: Event
    entries: EntryMap
    new: bool = False
    """None of the entries is in the container yet, which spares a search of the catalog."""


def successes(
    good: Sequence[tuple[str, str]], as_of: int, detail: str, agents: Sequence[Agent] = ()
) -> Iterator[Change]:
    """Yield the events that record these ranges of identifiers as hashed and good."""
    for start in range(0, len(good), _PER_EVENT):
        part = list(good[start : start + _PER_EVENT])
        event = new_event("fixity check", detail, checked=part, as_of=as_of)
        event.agents += agents
        yield Change(event, EntryMap())


def failures(failed: Mapping[str, Condition], agents: Sequence[Agent] = ()) -> Iterator[Change]:
    """Yield the events that record these objects as damaged or missing."""
    items = list(failed.items())
    for start in range(0, len(items), _PER_EVENT):
        part = dict(items[start : start + _PER_EVENT])
        detail = f"{count(len(part), 'object')} damaged or missing"
        event = new_event("fixity check", detail, outcome="failure", failed=part)
        event.agents += agents
        yield Change(event, EntryMap())


class Record:
    """A record whose bytes have been checked against its key."""

    def __init__(self, key: str, file: IO[bytes]) -> None:
        self.key, self.file = key, file
        self.bad_replicas: list[Finding] = []
        """What was met on the way to this good copy."""
        file.seek(0)
        seen = hashlib.sha256()
        for piece in chunks(file):
            seen.update(piece)
        self.size, self.digest = file.tell(), seen.hexdigest()
        if not key.endswith(f"-{self.digest}.jsonl"):
            raise CatalogError(f"its sha256 is {self.digest}, not the one in its name")
        first = next(self._lines(), b"")
        require_format(compact.decode(first, _Versioned).format)
        self.header = compact.decode(first, Header)
        for previous in self.header.previous:
            if not layout.RECORD.fullmatch(previous) or (
                layout.sequence_of(previous) >= self.header.sequence
            ):
                raise CatalogError(f"it builds on {previous!r:.120}, which is no earlier record")
        if not key.endswith(f"/{self.header.sequence:08}-{self.digest}.jsonl"):
            raise CatalogError("its number is not the one in its name")

    @classmethod
    def fetch(cls, store: Store, key: str, size: int | None = None) -> Record:
        """Raises ``NotFound`` or ``Damaged``, and reads no further than a known ``size``."""

        def read(_again: bool) -> Record:
            try:
                return cls.fetch_once(store, key, size)
            except (NotFound, Damaged) as error:
                raise problem_for(error, key) from error

        rereader = Rereader(store)
        try:
            record = rereader.insist(lost_record(key), read)
        except Problem as problem:
            raise problem.__cause__ or problem from None
        record.bad_replicas = rereader.bad_replicas
        return record

    @classmethod
    def fetch_once(cls, store: Store, key: str, size: int | None = None) -> Record:
        with closing(store.open(key, fresh=True)) as reader:
            file = spool(PieceReader(bounded(reader, size, limits.RECORD)))
        try:
            return cls(key, file)
        except BaseException:
            file.close()
            raise

    @classmethod
    def build(cls, header: Header, changes: Iterable[Change]) -> Record:
        file, seen = scratch_file(), hashlib.sha256()
        for block in _blocks(header, changes):
            seen.update(block)
            file.write(block)
        return cls(layout.record_key(header.sequence, seen.hexdigest()), file)

    @property
    def version_id(self) -> str:
        """Its key in the container that made it, by which it goes in every other too."""
        return layout.record_key(self.header.sequence, self.digest)

    def _lines(self) -> Iterator[bytes]:
        self.file.seek(0)
        return lines_of(chunks(self.file))

    def items(self) -> Iterator[Event | Entry]:
        """Yield each event, followed by the entries it changed. Raises ``CatalogError``."""
        lines = self._lines()
        next(lines)
        for line in lines:
            if line.startswith(b'{"event":'):
                yield compact.decode(line, _EventLine).event
            else:
                yield within_range(compact.decode_entry(line))

    def entry(self) -> Entry:
        """Return the record's own entry, as the audit-log object that it is."""
        made = times.read_date(self.header.time)
        return Entry(
            version_id=self.key,
            logical_id=self.key,
            name=f"commit record {self.header.sequence}",
            role="log",
            created=made,
            checked=made,
            checked_in=self.header.sequence,
            size=self.size,
            digests={"sha256": self.digest},
            media_type="application/jsonl",
        )

    def close(self) -> None:
        self.file.close()


def remains(store: Store, key: str) -> Iterator[Header | Entry]:
    """Yield the lines of a damaged record that still parse. Nothing vouches for them."""
    with suppress(NotFound, Damaged), closing(store.open(key, fresh=True)) as reader:
        for number, line in enumerate(lines_of(bounded(reader, None, limits.RECORD))):
            with suppress(CatalogError):
                yield compact.decode_entry(line) if number else compact.decode(line, Header)


def is_own_record(entry: Entry) -> bool:
    return entry.role == "log" and layout.RECORD.fullmatch(entry.key) is not None


def lost_record(key: str) -> Entry:
    """Return the entry of a record that is known only by its key, and was never applied."""
    return Entry(
        version_id=key,
        logical_id=key,
        name=f"commit record {layout.sequence_of(key)}",
        role="log",
        created=times.now(),
        digests={"sha256": key.partition("-")[2].removesuffix(".jsonl")},
        revision=PROVISIONAL,
    )


def is_unapplied(entry: Entry | None) -> bool:
    return entry is not None and is_own_record(entry) and entry.revision < 0 and not entry.removed


def _blocks(header: Header, changes: Iterable[Change]) -> Iterator[bytes]:
    yield compact.encode(header) + b"\n"
    for change in changes:
        lines = [compact.encode(_EventLine(change.event))]
        if len(lines[0]) > limits.ITEM:
            raise Refused("the event is too large to record; shorten its text")
        for line in change.entries.lines():
            # An entry's line in the catalog is some times longer, and must stay readable too.
            if len(line) > limits.ITEM // 16:
                name = compact.decode_entry(line).name
                raise Refused(f"{name}: its metadata is larger than {limits.ITEM >> 24} MiB")
            if len(lines) > 2000:
                yield b"\n".join(lines) + b"\n"
                lines.clear()
            lines.append(line)
        yield b"\n".join(lines) + b"\n"
