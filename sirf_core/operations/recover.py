"""``recover``: rebuilding the catalog and the magic object from the rest of the container."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing, nullcontext, suppress

from sirf_core.aid.home import aid_exists
from sirf_core.aid.rows import place_of
from sirf_core.container.opening import Location, store_at
from sirf_core.container.recovery.apply import apply
from sirf_core.container.recovery.diagnosis import CatalogState, Diagnosis, require_traces
from sirf_core.container.recovery.plan import Plan, Planner, RecoverResult
from sirf_core.container.versions import as_list
from sirf_core.container.writer import exclusive
from sirf_core.errors import NotFound, Refused
from sirf_core.fixity import health
from sirf_core.fixity.visits import reading
from sirf_core.results import Finding
from sirf_core.store import Store
from sirf_core.transfer.parity.unclaimed import Unclaimed


def recover(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    adopt: bool = False,
    write_off: bool = False,
    dry_run: bool = False,
) -> RecoverResult:
    """Rebuild what is lost or damaged of the catalog and magic object. No object is removed, and
    no retention, hold or finalizing is weakened. An object whose entry is lost is first mended from
    parity, if it has any and needs that.

    ``adopt`` also enters objects that look like leftovers of interrupted runs. ``write_off``
    accepts the loss of those of the container's own objects that are damaged or missing, and of
    such files among ``names``.
    """
    if names and not write_off:
        raise Refused("files are named only to write them off; add --write-off")
    with store_at(location) as store:
        require_traces(store)
        with (
            nullcontext() if dry_run else exclusive(store),
            closing(Diagnosis(store, health.recall_damage)) as diagnosis,
        ):
            unclaimed = _held_against_parity(diagnosis, adopt=adopt, dry_run=dry_run)
            plan = Planner(diagnosis, adopt=adopt, write_off=write_off).plan(as_list(names))
            if unclaimed:
                unclaimed.amend(plan)
            plan.result.dry_run = dry_run
            if not dry_run:
                apply(diagnosis, plan)
        _tell_aid(store, plan, has_new_id=not (diagnosis.container_id or dry_run))
    return plan.result


def _held_against_parity(diagnosis: Diagnosis, *, adopt: bool, dry_run: bool) -> Unclaimed | None:
    if diagnosis.catalog is CatalogState.SEALED and not (adopt or diagnosis.container.unreadable):
        return None
    unclaimed = Unclaimed(diagnosis)
    unclaimed.mend(dry_run=dry_run)
    return unclaimed


def _tell_aid(store: Store, plan: Plan, *, has_new_id: bool) -> None:
    """Visit the container as it now is, as any other command would."""
    result = plan.result
    if not plan.damage and not aid_exists():
        return
    has_work = result.catalog_rebuilt or result.magic_rebuilt
    with suppress(NotFound):
        with reading(store, []) as container:
            container.notice(plan.damage.values())
            if has_new_id:
                container.notice(health.known_damage(e) for e in plan.entries if e.damage)
            if container.alert:
                result.findings.append(Finding(container.name, None, "damaged", container.alert))
            if has_work and not result.dry_run:
                health.tell_verdict(place_of(container), [])
        if has_new_id:  # only now that the aid has the damage under that identifier
            health.drop_inherited(place_of(container), container.description.id, plan.entries.ids)
