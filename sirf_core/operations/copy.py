"""``copy``: bringing one container up to date with another."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from sirf_core.container.changes import Confirm
from sirf_core.container.cold import DAYS, Restorer
from sirf_core.container.container import Container
from sirf_core.container.opening import Location, store_at
from sirf_core.container.unlocking import encrypting
from sirf_core.durability import is_within
from sirf_core.errors import Refused
from sirf_core.execution.progress import OnProgress
from sirf_core.execution.workers import require_shareable
from sirf_core.fixity.visits import reading
from sirf_core.results import Finding
from sirf_core.store import Store
from sirf_core.transfer.copying import Copying
from sirf_core.transfer.parity.asking import asked_share
from sirf_core.transfer.plan import CopyResult
from sirf_core.transfer.spanning import Spanning, set_id

if TYPE_CHECKING:
    from concurrent.futures import Executor


def copy(
    source: Location,
    destination: Location,
    *,
    pack: bool = False,
    parity: str | None = None,
    span: bool = False,
    span_set: str | None = None,
    removals: bool = False,
    merge: bool = False,
    encrypt_to: Iterable[str] | str = (),
    dry_run: bool = False,
    confirm: Confirm | None = None,
    restore: str | None = None,
    restore_days: int = DAYS,
    wait: bool = False,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: OnProgress | None = None,
) -> CopyResult:
    """Give the destination every version, hold and audit log that it lacks, and mend what it
    knows to be damaged.

    Each object is checked in flight and read back before it is committed, and the source is only
    read. Nothing is removed from the destination without ``removals``. Another collection's names
    are not shadowed without ``merge``. With ``span`` this writes what fits of what the other
    containers of the set lack, and in a library goes on until nothing is left.
    ``confirm`` is asked before removing, and before joining
    another collection. ``restore``, ``restore_days`` and ``wait`` are as for ``get``.
    ``encrypt_to`` is for the destination, as for ``init``, and so is the share of ``parity``.
    """
    doubts: list[Finding] = []
    if span_set and not span:
        raise Refused("a set is named only when spanning")
    restorer = Restorer(restore, restore_days, wait)
    if dry_run:
        restorer = Restorer()
    with (
        reading(source, doubts, indexed=not removals, restorer=restorer) as origin,
        store_at(destination) as place,
    ):
        store = encrypting(place, encrypt_to)
        origin.require_readable()
        pack = pack or bool(store.named and store.named.pack)
        share = asked_share(parity, store, erasing=removals)
        _require_apart(origin, store)
        if executor is not None:  # before anything is created
            require_shareable([origin.store, store])

        def copy_to(store: Store) -> CopyResult:
            spanning = Spanning(origin, span_set, pack=pack) if span else None
            job = Copying(
                origin, spanning, restorer, pack=pack, removals=removals, merge=merge, parity=share
            )
            result = (
                job.preview(store) if dry_run else job.run(store, confirm, jobs, executor, progress)
            )
            if spanning:
                result.findings += spanning.findings
                result.notes += spanning.notes
            return result

        if span and (library := store.cartridges()):
            from sirf_core.transfer.library import span_over

            result = span_over(library, set_id(origin, span_set), copy_to, visit_all=removals)
        else:
            result = copy_to(store)
        if result.created and origin.store.age_layer and not store.age_layer:
            result.notes.append("the source is encrypted, but this copy is not; see --encrypt-to")
    result.findings[:0] = doubts
    result.restoring = restorer.conclude(result)
    return result


def _require_apart(origin: Container, store: Store) -> None:
    if store.location == origin.store.location:
        raise Refused("the source and the destination are the same container")
    if origin.medium.path and store.local_path and is_within(store.local_path, origin.medium.path):
        raise Refused("the destination is inside the source, which is only ever read")
