"""``reinstate``: undoing a removal, with the bytes from another copy."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

from sirf_core.container.changes import checked_text, every_version
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change
from sirf_core.fixity.visits import reading, writing
from sirf_core.model.counts import Counts
from sirf_core.model.entry import next_reinstatement
from sirf_core.model.events import new_event
from sirf_core.results import ChangeResult, Finding
from sirf_core.transfer.mending import Mending, revived
from sirf_core.transfer.parity.asking import keep_up


def reinstate(
    location: Location,
    names: Sequence[str] | str,
    source: Location,
    *,
    reason: str = "no reason was given",
    version: int | None = None,
) -> ChangeResult:
    """Bring back every removed version of these names, or one, with its identifiers and number.

    The source's bytes must match the tombstone's digests. Copies that followed the removal get
    the files back with the next ``copy`` to them.
    """
    result, reason = ChangeResult(), checked_text(reason, "the reason")
    with reading(source) as donor, writing(location) as writer:
        donor.require_readable()
        container = writer.container
        chosen = every_version(container, names, version, patterns=True)
        # Above the source's count too, so that no removal before now can undo this.
        theirs = {e.version_id: e.reinstated for e in donor.contents.named(chosen.ids)}
        back = EntryMap()
        for entry in (entry for entry in chosen if entry.removed):
            highest = max(entry.reinstated, theirs.get(entry.version_id, 0))
            number = next_reinstatement(highest, asked_for=True)
            back.put(revived(entry, container.next_commit, number))
        if not back:
            result.notes.append("nothing of that has been removed")
            keep_up(writer, result)  # which a run that was cut off may have left undone
            return result
        mending = Mending(container, EntryMap(entry for entry in back if entry.has_bytes))
        mending.look_in(donor)
        bare = EntryMap(entry for entry in back if not entry.has_bytes)
        detail = f"reinstated {Counts.of(bare)}"
        more = [Change(new_event("recovery", f"{detail}: {reason}"), bare)] if bare else []
        mending.apply(writer, *more, verb="reinstated", reason=reason)
        result.notes += mending.notes
        if mending.has_offline_sources:
            result.notes.append(f"sirf verify {donor.name} NAME --restore TIER asks for its bytes")
        result.findings += mending.findings
        for entry in mending.targets:
            if entry.version_id not in mending.sources:
                why = f"it stays removed: {mending.why_not(entry.version_id)}"
                result.findings.append(Finding(entry.name, entry.version_id, "failed", why))
        result.changed = len(bare) + len(mending.sources)
        arrived = (entry for entry in mending.targets if entry.version_id in mending.sources)
        result.changed_by_kind = Counts.of(chain(bare, arrived))
        keep_up(writer, result)
    return result
