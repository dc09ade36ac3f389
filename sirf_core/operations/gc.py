"""``gc``: the leftovers of interrupted runs."""

from __future__ import annotations

import time

from msgspec.structs import replace

from sirf_core.container import erasure
from sirf_core.container.cold import DAYS, Restorer
from sirf_core.container.container import Health
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.leftovers import Leftover, find_leftovers
from sirf_core.container.opening import Location
from sirf_core.container.parity.groups import has_parity
from sirf_core.container.records import Change
from sirf_core.container.writer import Writer
from sirf_core.errors import Refused
from sirf_core.fixity.visits import visiting
from sirf_core.model.events import new_event
from sirf_core.model.states import State
from sirf_core.results import Result
from sirf_core.transfer.parity.upkeep import Upkeep
from sirf_core.units import count, parse_duration


class GcResult(Result, kw_only=True):
    leftovers: list[Leftover] = []
    restoring: int = 0
    """Stored objects that are offline, and being restored."""


def gc(
    location: Location,
    *,
    delete: bool = False,
    grace: str = "1d",
    dry_run: bool = False,
    restore: str | None = None,
    restore_days: int = DAYS,
    wait: bool = False,
) -> GcResult:
    """List stored objects that no entry needs, and with ``delete`` remove those older than
    ``grace``. What a running writer is about to commit is never removed, whatever the grace.

    A pack that is offline stays until it can be looked into. With ``delete``, the options
    ``restore``, ``restore_days`` and ``wait`` are as for ``get``.
    """
    restorer = Restorer(restore, restore_days, wait)
    seconds, result = parse_duration(grace), GcResult()
    # Clocks differ and some keep only seconds, so no grace must mean no test of age at all.
    before = time.time() - seconds if seconds else None
    states = (State.ACTIVE, State.FINALIZED, State.DESTROYED) if delete else tuple(State)
    with visiting(location, dry_run or not delete, states, alone=True) as (container, writer):
        found = find_leftovers(container, before)
        plan = erasure.Erasure()
        old = [key for key, item in found.items() if item.status == "removable"]
        try:
            (erasure.require_borne_out if old else erasure.require_certain)(container)
            if writer and restorer.is_wanted:
                restorer.bring_if_offline(container.store, erasure.packs_to_read(container, old))
            if writer and has_parity(container):
                _erase_outdated_parity(writer, result)
            plan = erasure.plan_erasure(container, old)
        except Refused as refusal:
            if delete:
                raise
            plan.kept = dict.fromkeys(old, "the container is in doubt")
            result.notes.append(str(refusal))
        debris_before = before or time.time() + 86400
        if writer:
            result.findings += erasure.erase(writer, plan)
            plan.kept |= {finding.name: "the store refused" for finding in result.findings}
        debris, spared = erasure.plan_sweep(container, debris_before)
        staying = [Leftover(d.name, d.size, "kept", spared[d.of]) for d in debris if d.of in spared]
        debris = [item for item in debris if item.of not in spared]
        if writer and debris:
            debris = erasure.sweep(writer, debris_before, spared)
        done = "removed" if writer else "removable"
        for key in old:
            why = plan.kept.get(key)
            if restorer.is_restoring(container.store, key):
                why = "it is being restored"
            found[key] = replace(
                found[key], status="kept" if why else done, detail=why or found[key].detail
            )
        result.leftovers = [
            *found.values(),
            *(Leftover(d.name, d.size, done) for d in debris),
            *staying,
        ]
        if writer and (removed := sum(item.status == done for item in result.leftovers)):
            if container.state is State.ACTIVE and container.health is Health.SOUND:
                detail = f"cleaned up {count(removed, 'leftover')} of interrupted runs"
                writer.commit(Change(new_event("modification", detail), EntryMap()))
            if not writer.store.capabilities.erases:
                result.notes.append(erasure.NOT_ERASED)
    result.restoring = restorer.conclude(result)
    return result


def _erase_outdated_parity(writer: Writer, result: GcResult) -> None:
    """A removal that was cut off has left parity that could bring its leftovers back."""
    upkeep = Upkeep(writer)
    upkeep.erase_what_is_removed()
    upkeep.report(result, erasing=True)
