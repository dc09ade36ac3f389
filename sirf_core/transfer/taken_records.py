"""What follows when lost commit records come back from another copy."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from itertools import chain

from msgspec.structs import replace

from sirf_core.container import erasure
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.records import Change, Record
from sirf_core.container.recovery.strays import Strays
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.results import Finding, Result
from sirf_core.units import count, some_of


def _is_news(entry: Entry, before: Entry | None) -> bool:
    """Recovery may have passed an object over, or taken its digest from rotten bytes."""
    return entry.has_bytes and (before is None or before.digests != entry.digests)


class TakenRecords:
    """Applies the records to a container, and leaves in ``changes`` what must be committed too."""

    def __init__(self, container: Container, keys: Sequence[str], arrived: EntryMap) -> None:
        """``arrived`` are entries whose new objects are stored, and about to be committed."""
        self._container = container
        self.changes: list[Change] = []
        self.findings: list[Finding] = []
        self.notes: list[str] = []
        self.refuted: set[str] = set()
        """The entries that are not good by what the records say of them."""
        before = EntryMap(container.contents)
        for key in keys:
            self._apply(key)
        for entry in EntryMap(
            e for e in container.contents if _is_news(e, before.get(e.version_id))
        ):
            self._check_again(arrived.get(entry.version_id) or entry, entry)
        self._enter_strays(arrived)

    def _apply(self, key: str) -> None:
        """A record that was lost may never have been applied, or may be that of a twin."""
        container = self._container
        with closing(Record.fetch(container.store, key)) as record:
            container.apply(record, record.items())
            stones = {e.version_id for e in record.items() if isinstance(e, Entry) and e.removed}
        kept = EntryMap(erasure.contradicted(container, list(container.contents.named(stones))))
        if kept:
            self.notes.append(
                "a record that was taken from a copy removes files whose bytes are still here, so "
                f"they stay; remove them again if they should go: {some_of([e.name for e in kept])}"
            )
            event = new_event("recovery", "kept what a restored record would remove")
            self.changes.append(Change(event, kept))

    def _check_again(self, placed: Entry, recorded: Entry) -> None:
        entry = replace(recorded, stored_as=placed.stored_as, offset=placed.offset)
        if (finding := examine(self._container, entry)) and finding.condition:
            self._container.notice([finding])
            self.findings.append(finding)
            self.refuted.add(entry.version_id)

    def _enter_strays(self, arrived: EntryMap) -> None:
        """Later records may have gone the same way, and then nothing else shows their files."""
        container, outcome = self._container, Result()
        earlier = (e for e in container.contents if e.version_id not in arrived.ids)
        strays = Strays(container, EntryMap(chain(earlier, arrived)), EntryMap(), outcome, [])
        found = EntryMap(strays.entries(certain=False))
        if files := sorted(entry.name for entry in found if entry.role == "content"):
            detail = f"entered {count(len(files), 'file')} that may be of a lost commit"
            self.changes.append(Change(new_event("recovery", detail, outcome="warning"), found))
            self.notes.append(f"{detail}: {some_of(files)}")
            self.findings += outcome.findings
