"""``verify``: the fixity of objects, of the catalog, and of the chain of commit records."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from sirf_core.container.opening import Location
from sirf_core.digests import parse_algorithms
from sirf_core.errors import Refused, Unreachable
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity import recording
from sirf_core.fixity.budget import Budget
from sirf_core.fixity.hashing import READ, Method, Where
from sirf_core.fixity.verification import Verification, VerifyResult
from sirf_core.fixity.visits import reading

if TYPE_CHECKING:
    from concurrent.futures import Executor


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
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: OnProgress | None = None,
) -> VerifyResult:
    """Hash every version's bytes now, or those of ``names``, and compare them with the catalog.

    ``record`` None keeps the result in the container unless it is on tape or from other software.
    An interrupted job keeps what it has done.
    """
    if where not in ("auto", "server", "client"):
        raise Refused(f"'{where}' is not one of auto, server and client")
    result = VerifyResult(methods={READ: 0, "storlet": 0}, objects=[] if itemize else None)
    limit = Budget.parse(budget) if budget else None
    method = Method(where=where, add=parse_algorithms(add_digests))
    with reading(location, result.findings) as container:
        container.require_readable()
        if report is not None:
            from sirf_core.reports.page import require_writable

            require_writable(report, container.medium.path)
        if where == "server" and container.store.capabilities.remote_hash_from is None:
            raise Unreachable(f"{container.name} cannot hash objects where they are stored")
        why_not = recording.why_not_recorded(container, True if method.add else record)
        if why_not and (method.add or record):
            raise Refused(f"nothing can be recorded in {container.name}: {why_not}")
        wanted = [names] if isinstance(names, str) else names
        job = Verification(container, result, method, wanted, recording=not why_not)
        job.run(limit, jobs, executor, progress)
        if why_not and record is None:
            result.notes.append(f"the result is not recorded in the container: {why_not}")
        if report is not None:
            from sirf_core.reports.fixity_report import write_fixity_report

            write_fixity_report(report, container, job.entries, job.good, result)
    return result
