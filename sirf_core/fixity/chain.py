"""The part of ``verify`` that holds the catalog against the chain of commit records."""

from __future__ import annotations

import io
from contextlib import closing

from sirf_core.container import audit, layout
from sirf_core.container.container import Container, Health
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import fault_in_either_form
from sirf_core.container.objects import matching, problem_for
from sirf_core.container.opening import open_container
from sirf_core.container.records import Record
from sirf_core.container.rereading import Rereader
from sirf_core.errors import Damaged, NotFound, Refused, Unreachable
from sirf_core.fixity.hashing import READ, Checked
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem
from sirf_core.streams import SMALL, chunks_to, scratch_file


class ChainCheck:
    """Keeps each record as it goes by, so that the medium is read only once."""

    def __init__(self, container: Container) -> None:
        self._container = container
        self._kept = scratch_file()
        self._places: dict[str, tuple[int, int]] = {}
        # As they were when the entries were read; a long check may meet later commits.
        self._heads = set(container.description.last_commits)
        self._claims, self._index = audit.claims(container), container.index

    def read(self, entry: Entry) -> Checked:
        checked, rereader = Checked(), Rereader(self._container.store)
        try:
            checked.transferred = rereader.insist(entry, lambda _: self._keep(entry))
        except Problem as problem:
            checked.fail(entry, problem)
            checked.met_a_bad_replica(entry, READ, rereader)
        else:
            checked.passed(entry, READ, rereader)
        return checked

    def _keep(self, entry: Entry) -> int:
        try:
            record = Record.fetch_once(self._container.store, entry.key, entry.size)
        except (NotFound, Damaged, Refused, Unreachable) as error:
            raise problem_for(error, entry.key) from error
        with record.file:
            matching(entry)(record.size, {"sha256": record.digest})
            self._places[entry.key] = (self._kept.seek(0, io.SEEK_END), record.size)
            record.file.seek(0)
            chunks_to(self._kept, record.file)
        return record.size

    def _kept_record(self, key: str) -> Record:
        if key not in self._places:
            raise NotFound(key)
        start, left = self._places[key]
        self._kept.seek(start)
        file = scratch_file()
        while left:
            left -= file.write(self._kept.read(min(left, SMALL)))
        return Record(key, file)

    def findings(self, entries: EntryMap) -> list[Finding]:
        """Return what is wrong with the catalog and the magic object, beyond their faults."""
        container, found = self._container, []
        if fault := fault_in_either_form(container.store, container.magic):
            found.append(fault)
        if container.catalog_is_offline:
            detail = "it is offline; --restore asks for it, and sirf recover writes it anew"
            return [*found, Finding(container.magic.catalog_key, None, "unchecked", detail)]
        if container.faults or not self._heads:
            return found
        # A record that is damaged or missing has been reported, and would explain any difference.
        expected = (key for key in entries.ids if key.startswith(layout.LOG))
        if all(self._was_read(entries[key]) for key in expected):
            found += self._audit_stored() if self._index else self._audit(entries)
        if container.health is Health.REWRITTEN and not found:
            found.append(self._unsealed())
        return [
            Finding(f.name, f.version_id, f.status, f"{f.detail}; run sirf recover") for f in found
        ]

    def _audit(self, entries: EntryMap) -> list[Finding]:
        rebuilt = audit.replay(self._container, self._heads.union(self._places), self._record)
        return rebuilt.record_faults(rebuilt.unreadable) or [
            *audit.disagreements(self._claims, entries, rebuilt),
            *audit.unrecorded(entries, rebuilt),
        ]

    def _audit_stored(self) -> list[Finding]:
        """The entries that were checked came from an index, which says nothing of the catalog."""
        with closing(open_container(self._container.store, fresh=True)) as stored:
            self._heads, self._claims = stored.description.last_commits, audit.claims(stored)
            found = stored.faults or ([self._unsealed()] if stored.unsealed else [])
            found = found or self._audit(EntryMap(stored.contents))
        if found and self._index:
            self._index.folder.clear()
        return found

    def _unsealed(self) -> Finding:
        detail = "its seal does not hold, though its entries agree with the commit records"
        return Finding(self._container.magic.catalog_key, None, "damaged", detail)

    def _record(self, key: str) -> Record:
        if key not in self._places and self._index:  # it was committed since the check began
            return Record.fetch(self._container.store, key)
        return self._kept_record(key)

    def _was_read(self, entry: Entry) -> bool:
        return (
            bool(entry.removed) or not entry.key.startswith(layout.LOG) or entry.key in self._places
        )

    def notes(self) -> list[str]:
        container = self._container
        return [
            f"{key} cannot be read ({why.detail}) and nothing builds on it. If a commit was "
            "cut off, sirf recover --write-off clears it"
            for key, why in container.unreadable.items()
            if not container.faults
        ]

    def close(self) -> None:
        self._kept.close()
