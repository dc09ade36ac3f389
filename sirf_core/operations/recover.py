"""``recover``: rebuilding the catalog and the magic object from the rest of the container."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing, nullcontext

from sirf_core.aid.rows import place_of
from sirf_core.container.opening import Location, store_at
from sirf_core.container.recovery.apply import apply
from sirf_core.container.recovery.diagnosis import Diagnosis, require_traces
from sirf_core.container.recovery.plan import Planner, RecoverResult
from sirf_core.container.versions import as_list
from sirf_core.container.writer import exclusive
from sirf_core.errors import Refused
from sirf_core.fixity import health
from sirf_core.results import Finding


def recover(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    adopt: bool = False,
    write_off: bool = False,
    dry_run: bool = False,
) -> RecoverResult:
    """Rebuild what is lost or damaged of the catalog and magic object. No object is removed, and
    no retention, hold or finalizing is weakened.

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
            closing(Diagnosis(store, health.recall_damage)) as seen,
        ):
            container = seen.container
            plan = Planner(seen, adopt=adopt, write_off=write_off).plan(as_list(names))
            result = plan.result
            result.dry_run = dry_run
            if dry_run:
                return result
            apply(seen, plan)
            if not plan.leaves_foreign and (result.catalog_rebuilt or result.magic_rebuilt):
                health.consult_aid(container)
                health.tell_verdict(place_of(container), [])
                if container.alert:
                    result.findings.append(
                        Finding(container.name, None, "damaged", container.alert)
                    )
    return result
