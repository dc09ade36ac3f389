"""Reading the ``bag-info.txt`` of stored bags, so that their fields can be searched for.

Each is read once, from whichever copy is visited first. No offline object is ever asked for.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

from sirf_core import digests
from sirf_core.aid import metadata
from sirf_core.aid.database import FindingAid
from sirf_core.aid.rows import Copy
from sirf_core.container import layout, objects
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.rereading import Rereader
from sirf_core.errors import SirfError
from sirf_core.model.entry import Entry, Extension
from sirf_core.results import Finding, Problem
from sirf_core.streams import read_up_to
from sirf_core.units import count

_log = logging.getLogger("sirf")
_NAMES = ("/bag-info.txt", "/package-info.txt")  # the second is that of BagIt before 0.96
_LARGEST = 1 << 20
_WORTH_SAYING = 20
_PER_COMMIT = 100


def noting_bags(entries: Iterable[Entry], found: EntryMap) -> Iterator[Entry]:
    """Yield the entries, and put those that may describe a bag in ``found``."""
    for entry in entries:
        if entry.name.endswith(_NAMES) and (entry.role, entry.kind) == ("content", "file"):
            found.put(entry)
        yield entry


def read_what_is_due(aid: FindingAid, copy: Copy, container: Container) -> None:
    """Trouble here stops nothing. What a silent store did not give is left for the next visit."""
    if not (due := aid.bags.due(copy)):
        return
    entries, read = EntryMap(filter(_is_readable, container.contents.named(due))), dict[str, str]()
    aid.bags.settle(copy, dict.fromkeys(due - set(entries.ids), ""))
    if len(entries) >= _WORTH_SAYING:
        what = count(len(entries), "bag")
        _log.warning("reading the bag-info.txt of %s for the finding aid, this once", what)
    damage: list[Finding] = []
    try:
        for entry in map(entries.at, in_reading_order(container.store, entries)):
            read[entry.version_id] = metadata.as_lines(_fields(_text(container, entry, damage)))
            if len(read) >= _PER_COMMIT:
                aid.bags.settle(copy, read)
                read = {}
    except SirfError as error:
        _log.warning("the finding aid still lacks the fields of some bags: %s", error)
    finally:
        aid.bags.settle(copy, read)
    with suppress(SirfError):
        _tell(aid, copy, container, damage)


def _is_readable(entry: Entry) -> bool:
    return entry.has_bytes and not entry.condition and (entry.size or 0) <= _LARGEST


def _tell(aid: FindingAid, copy: Copy, container: Container, damage: list[Finding]) -> None:
    """Keep the damage that was met, unless a later commit may have moved or removed the object."""
    description = container.description
    if damage and all(
        map(description.includes, layout.list_records(container.store, description.unlisted_up_to))
    ):
        container.notice(damage)
        sightings = container.contents.sightings
        met = {key: sightings[key] for finding in damage if (key := finding.version_id)}
        aid.trouble.put_sightings(copy.place, description.id, met)
        for finding in damage:
            _log.warning("%s: %s: %s", finding.status, finding.name, finding.detail)


def _bytes(container: Container, entry: Entry, damage: list[Finding]) -> bytes:
    """Return a file's checked bytes, or none."""
    entry, rereader = objects.with_size(container.store, entry), Rereader(container.store)
    if not _is_readable(entry):
        return b""
    with closing(objects.Fetcher(container.store)) as fetcher:

        def read(again: bool) -> bytes:
            source, algorithms = fetcher.open(entry, again), digests.usable(entry.digests)
            data = objects.hashed(source, entry.size, algorithms, objects.matching(entry), _ignore)
            return data if isinstance(data, bytes) else read_up_to(data, _LARGEST)

        try:
            return rereader.insist(entry, read)
        except Problem as problem:
            if (finding := problem.finding(entry)).condition:
                damage.append(finding)
            return b""
        finally:
            damage += rereader.bad_replicas


def _ignore(size: int) -> None:
    pass


def _text(container: Container, entry: Entry, damage: list[Finding]) -> str:
    """The bag's declaration is read only for text that is plainly not UTF-8."""
    data = _bytes(container, entry, damage)
    if b"\0" not in data and b"\x1b" not in data:
        with suppress(UnicodeError):
            return data.decode("utf-8-sig")
    name = entry.name.rpartition("/")[0] + "/bagit.txt"
    found = [e for e in container.contents.find((), [name]) if e.name == name and e.has_bytes]
    # Each version of the bag may declare another, so take the latest that is no later.
    found.sort(key=lambda e: ((e.created or "") <= (entry.created or ""), e.version))
    declaration = _bytes(container, found[-1], damage) if found else b""
    if match := re.search(rb"(?i)Tag-File-Character-Encoding\s*:\s*([!-~]+)", declaration):
        with suppress(LookupError, ValueError):
            return data.decode(match[1].decode(), "replace").removeprefix("\ufeff")
    return data.decode("utf-8-sig", "replace")


def _fields(text: str) -> Iterator[Extension]:
    """An indented line goes on with the value before it."""
    for field in re.split(r"[\r\n](?=[^ \t\r\n])", text):
        key, colon, value = field.partition(":")
        if colon:
            yield Extension(metadata.BAG_INFO, key, value)
