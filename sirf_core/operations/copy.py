"""``copy``: bringing one container up to date with another."""

from __future__ import annotations

from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core.container.opening import Location, store_at
from sirf_core.container.room import Room
from sirf_core.durability import is_within
from sirf_core.errors import Refused
from sirf_core.execution.progress import OnProgress
from sirf_core.execution.workers import require_shareable
from sirf_core.fixity.visits import reading, tell_aid, writing
from sirf_core.transfer.copying import Transfer, named
from sirf_core.transfer.plan import CopyPlan, CopyResult, preview
from sirf_core.units import count

if TYPE_CHECKING:
    from concurrent.futures import Executor


def copy(
    source: Location,
    destination: Location,
    *,
    pack: bool = False,
    span: bool = False,
    span_set: str | None = None,
    removals: bool = False,
    dry_run: bool = False,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: OnProgress | None = None,
) -> CopyResult:
    """Give the destination every version, hold and audit log that it lacks.

    Each object is checked in flight and read back before it is committed, and the source is only
    read. Nothing is removed from the destination without ``removals``. With ``span`` this writes
    what fits of what the other containers of the set lack.
    """
    result = CopyResult()
    if span_set and not span:
        raise Refused("a set is named only when spanning")
    with reading(source, result.findings) as origin, store_at(destination) as store:
        origin.require_readable()
        if store.location == origin.store.location:
            raise Refused("the source and the destination are the same container")
        inside = origin.medium.path if store.capabilities.local else None
        if inside and is_within(store.location.partition(":")[2], inside):
            raise Refused("the destination is inside the source, which is only ever read")
        if executor is not None:
            require_shareable([origin.store, store])
        spanning = None
        if span:
            from sirf_core.transfer.spanning import Spanning

            spanning = Spanning(origin, span_set, pack=pack)
        if dry_run or spanning:
            looked = preview(origin, store, spanning, pack=pack, removals=removals)
            looked.findings[:0] = result.findings
            if dry_run:
                if looked.remaining:
                    looked.notes.append(f"{count(looked.remaining, 'object')} would not fit here")
                return replace(looked, remaining=0)
            if spanning and spanning.complete:
                result.notes.append("the set holds everything already; this tape was not needed")
                return result
            if looked.remaining and not looked.files and not looked.updated:
                return replace(looked, tapes_needed=None)
        with writing(store, create=True, like=origin.description, alone=removals) as writer:
            plan = CopyPlan(origin, writer.container, result, removals=removals)
            plan.fit(Room.of(writer.container), spanning, pack=pack)
            described = spanning is not None and spanning.join(writer.container, result)
            Transfer(origin, writer, plan, result, described).run(pack, jobs, executor, progress)
            if plan.removals:
                from sirf_core.transfer.disposal import dispose

                detail = f"followed removals in {named(origin)}"
                result.removed = dispose(writer, plan.removals, detail, result)
            if spanning:
                writer.finish()
                tell_aid(writer.container, enter=True)
    return result
