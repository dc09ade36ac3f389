"""``verify``: the fixity of objects, of the catalog, and of the chain of commit records."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core.aid.rows import place_at, place_of
from sirf_core.budget import Budget
from sirf_core.container.cold import DAYS, Restorer
from sirf_core.container.container import Container, name_of
from sirf_core.container.encryption import keys
from sirf_core.container.opening import Location, store_at
from sirf_core.container.parity.groups import share_of
from sirf_core.container.unlocking import beneath
from sirf_core.container.versions import as_list
from sirf_core.digests import DEFAULT, parse_algorithms
from sirf_core.errors import NoKey, Refused, SirfError, Unreachable
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity import health, recording
from sirf_core.fixity.hashing import READ, Method, Where
from sirf_core.fixity.verification import Verification
from sirf_core.fixity.visits import reading
from sirf_core.results import Finding, VerifyResult
from sirf_core.store import Store
from sirf_core.units import count

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from sirf_core.aid.status import CollectionStatus


def verify(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    where: Where = "auto",
    budget: str | None = None,
    add_digests: Iterable[str] | str = (),
    record: bool | None = None,
    itemize: bool = False,
    report: str | os.PathLike[str] | None = None,
    restore: str | None = None,
    restore_days: int = DAYS,
    wait: bool = False,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: OnProgress | None = None,
) -> VerifyResult:
    """Hash every version's bytes now, or those of ``names``, and compare them with the catalog.

    ``record`` None keeps the result in the container unless it is on tape or from other software.
    An interrupted job keeps what it has done. Damage that is known already is a finding too,
    whether or not the budget reaches it. ``restore``, ``restore_days`` and ``wait`` are as for
    ``get``.

    An encrypted container is checked by its ciphertext alone if no key is given, or if ``where``
    is ``server``. The result then says so.
    """
    if where not in ("auto", "server", "client"):
        raise Refused(f"'{where}' is not one of auto, server and client")
    result = VerifyResult(methods={READ: 0, "storlet": 0}, objects=[] if itemize else None)
    limit = Budget.parse(budget) if budget else None
    method = Method(where=where, add=parse_algorithms(add_digests))
    restorer = Restorer(restore, restore_days, wait)
    if limit and limit.seconds is not None and (restore or wait):
        raise Refused("a budget of time sets no limit to a restore; give it as a size or a share")
    with store_at(location) as store, ExitStack() as stack:
        container = None
        with _remembering_silence(store):
            indexed = bool(names or limit) and not method.add
            visit = reading(
                store, result.findings, fresh=True, indexed=indexed, plain=True, restorer=restorer
            )
            with nullcontext() if keys.is_given() else suppress(NoKey):
                container = stack.enter_context(visit)
            if container is None or (container.store.age_layer and where == "server"):
                from sirf_core.fixity.ciphertext import Audit
                from sirf_core.fixity.reach import tell_reach_of_ciphertext

                _refuse_what_needs_the_key(store, names, method.add, record, report, where)
                audit = Audit(raw := beneath(store), result, method, restorer)
                audit.run(limit, jobs, executor, progress)
                tell_reach_of_ciphertext(raw, audit.entries, result)
                result.restoring = restorer.conclude(result)
                return result
        container.require_bytes()
        if report is not None:
            from sirf_core.reports.page import require_writable

            require_writable(report, container.medium.path)
        if where == "server" and container.store.capabilities.remote_hash_from is None:
            raise Unreachable(f"{container.name} cannot hash objects where they are stored")
        why_not = recording.why_not_recorded(container, True if method.add else record)
        if why_not and (method.add or record):
            raise Refused(f"nothing can be recorded in {container.name}: {why_not}")
        if container.is_plain:
            method = replace(method, add=(DEFAULT,), only_first=True)
        job = Verification(
            container, result, method, as_list(names), recording=not why_not, restorer=restorer
        )
        job.run(limit, jobs, executor, progress)
        if container.store.age_layer and not (names or limit or container.faults):
            _check_sums(container, result)
        if result.findings:
            from sirf_core.fixity.reach import tell_reach

            tell_reach(container, job.entries, result)
        if not (names or limit):
            _note_what_lacks_parity(container, result)
        result.restoring = restorer.conclude(result)
        if why_not and record is None:
            result.notes.append(f"the result is not recorded in the container: {why_not}")
        if report is not None:
            from sirf_core.reports.fixity_report import write_fixity_report

            write_fixity_report(
                report, container, job.entries, job.good, result, job.hurt_elsewhere, _tracked()
            )
    return result


def _note_what_lacks_parity(container: Container, result: VerifyResult) -> None:
    if share := share_of(container):
        from sirf_core.transfer.parity.plan import ParityPlan

        plan = ParityPlan(container, share, None)
        if plan.must_go:
            result.notes.append(
                f"warning: {count(len(plan.must_go), 'parity object')} could still bring back "
                "bytes that were removed or replaced; sirf parity sees to that"
            )
        if waiting := len(plan.wanted):
            result.notes.append(
                f"new parity is due for {count(waiting, 'stored object')}; sirf parity makes it"
            )


def _check_sums(container: Container, result: VerifyResult) -> None:
    from sirf_core.container.settling import Shortcomings

    found = Shortcomings(container).findings()
    if found and container.catch_up():  # a removal may have come between
        found = Shortcomings(container).findings()
    for finding in found:
        result.findings.append(finding)
        setattr(result, finding.status, getattr(result, finding.status) + 1)
    health.tell_verdict(place_of(container), found, replace=False)


def _refuse_what_needs_the_key(
    store: Store, names: object, add: object, record: object, report: object, where: Where
) -> None:
    asked = {"a name": names, "--add-digest": add, "--record": record, "--report": report}
    if what := next((what for what, given in asked.items() if given), None):
        raise NoKey(
            f"{name_of(store)} is encrypted, so {what} needs a check that decrypts: with its key "
            "in SIRF_IDENTITY, and without --where server"
        )
    if where == "server" and beneath(store).capabilities.remote_hash_from is None:
        raise Unreachable(f"{name_of(store)} cannot hash objects where they are stored")


@contextmanager
def _remembering_silence(store: Store) -> Iterator[None]:
    try:
        yield
    except Unreachable as error:
        finding = Finding(name_of(store), None, "unchecked", str(error))
        health.tell_verdict(place_at(store.location, store.local_path), [finding], replace=False)
        raise


def _tracked() -> list[CollectionStatus]:
    from sirf_core.aid.database import open_aid
    from sirf_core.aid.status import survey

    with suppress(SirfError), open_aid() as aid:
        return survey(aid, 1).collections
    return []
