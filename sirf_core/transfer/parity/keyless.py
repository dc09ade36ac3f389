"""Mending an encrypted container from its parity, with no key.

Groups are learnt from the parity objects, and what ``par2`` gives is held against the sums. An
object is only ever put back as it was, so nothing needs a commit.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from msgspec.structs import replace

from sirf_core.aid.rows import place_of
from sirf_core.container import erasure, layout, objects
from sirf_core.container.cold import Restorer
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.leases import Lease
from sirf_core.container.magic import Magic
from sirf_core.container.parity.groups import spare_key
from sirf_core.container.parity.reach import StoredGroups
from sirf_core.container.writer import exclusive
from sirf_core.errors import Full
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity import health
from sirf_core.fixity.ciphertext import Audit
from sirf_core.fixity.hashing import Method
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem, VerifyResult
from sirf_core.store import Store
from sirf_core.streams import PieceReader
from sirf_core.transfer.parity.rebuilding import Rebuilder, Rebuilt, Target
from sirf_core.transfer.parity.replacing import put_back


def repair_ciphertext(
    raw: Store, dry_run: bool, restorer: Restorer, jobs: int | None, progress: OnProgress | None
) -> tuple[VerifyResult, list[Finding]]:
    """Return a check whose findings are what is still wrong, and the findings that were mended."""
    checked = VerifyResult()
    with nullcontext() if dry_run else _keeping_removals_out(raw):
        audit = Audit(raw, checked, Method(), Restorer())
        audit.run(None, jobs, None, progress)
        found, mending = checked.findings, _Mending(raw, audit.entries, dry_run=dry_run)
        mending.run({f.name for f in found if f.version_id and f.condition}, restorer)
        unknown = {f.name for f in found if f.name not in audit.entries.ids}
        settled = mending.mended.union(mending.drop_spares(unknown, {f.name for f in found}))
    if not dry_run:  # each was read back, which spares a second check of everything
        place = place_of(Container(raw, raw.describe(), Magic.new(layout.catalog_key(raw))))
        health.tell_of_ciphertext(place, {}, mending.mended)
    checked.findings = [mending.explained(f) for f in found if f.name not in settled]
    return checked, [finding for finding in found if finding.name in mending.mended]


@contextmanager
def _keeping_removals_out(raw: Store) -> Iterator[None]:
    """Nothing that is being removed may be brought back."""
    with exclusive(raw):
        lease = None if raw.capabilities.locks else Lease(raw, alone=False)
        try:
            if lease:
                lease.take()
            yield
            raw.sync()
        finally:
            if lease:
                lease.release(leave=False)


class _Mending:
    def __init__(self, raw: Store, summed: EntryMap, *, dry_run: bool) -> None:
        self._raw, self._summed, self._dry_run = raw, summed, dry_run
        self.mended: set[str] = set()
        self.reasons: dict[str, str] = {}
        self._unstored: dict[str, str] = {}

    def run(self, bad: Collection[str], restorer: Restorer) -> None:
        raw = self._raw
        targets = {
            key: Target(entry.size or 0, partial(_prove, entry))
            for key in bad
            if (entry := self._summed.get(key)) and not layout.is_parity(key)
        }
        stored = StoredGroups(raw)
        groups = [g for g in stored if targets.keys() & set(g.keys)] if targets else []
        uncovered = targets.keys() - {key for group in groups for key in group.keys}
        # Without the catalog, only a parity object itself says what it covers.
        if uncovered and restorer.is_wanted and restorer.bring_if_offline(raw, list(stored.unread)):
            groups = [group for group in stored if targets.keys() & set(group.keys)]
        if doubt := stored.doubt():
            self.reasons |= dict.fromkeys(uncovered, doubt)
        if restorer.is_wanted:
            restorer.bring_if_offline(raw, sorted({key for group in groups for key in group.keys}))
        rebuilder = Rebuilder(raw, groups)
        for rebuilt in rebuilder.rebuilt(targets):
            try:
                if not self._dry_run:
                    self._store(rebuilt)
                self.mended.add(rebuilt.key)
            except (Problem, Full) as error:
                self._unstored[rebuilt.key] = str(error)
        self.reasons |= rebuilder.reasons

    def _store(self, rebuilt: Rebuilt) -> None:
        raw = self._raw
        if protection := raw.protection(rebuilt.key):
            raise Problem("failed", f"the store has it {protection}")
        space = None if raw.capabilities.erases else raw.describe().space
        if space and space.cost(rebuilt.size) > space.free:
            raise Full("the medium has no room for it")
        put_back(raw, rebuilt, {"sha256sum": rebuilt.sha256})

    def explained(self, finding: Finding) -> Finding:
        if not (finding.condition and finding.version_id):
            return finding
        if cause := self._unstored.get(finding.name):
            advice = "with the key, sirf get and sirf copy can rebuild it elsewhere"
            detail = f"it was rebuilt, but could not be stored ({cause}); {advice}"
            return replace(finding, detail=f"{detail}: {finding.detail}")
        why = self.reasons.get(finding.name, "no parity covers it")
        detail = f"it cannot be mended without the key ({why}): {finding.detail}"
        return replace(finding, detail=detail)

    def drop_spares(self, unknown: Collection[str], doubtful: Collection[str]) -> Iterator[str]:
        """Erase and yield those ``unknown`` objects that a run left which was cut off."""
        for key in self._summed.ids if unknown and not self._dry_run else ():
            if spare_key(key) in unknown and (key in self.mended or key not in doubtful):
                erasure.drop_spare(self._raw, key)
                yield spare_key(key)


def _prove(entry: Entry, pieces: Iterable[bytes]) -> None:
    source = PieceReader(pieces)
    objects.check(source, entry.size, ["sha256"], objects.matching(entry), lambda _: None)
