"""``status``: how safe each collection is, by what the finding aid last saw."""

from __future__ import annotations

import os

from sirf_core.aid.database import open_aid
from sirf_core.aid.status import StatusResult, survey
from sirf_core.errors import Refused
from sirf_core.results import Finding


def status(
    *, copies: int | None = None, report: str | os.PathLike[str] | None = None
) -> StatusResult:
    """Report on every tracked collection, without touching any container.

    Each file should have ``copies`` verified copies, or else one. A copy counts as verified if
    its last check was good and is not overdue. Being offline takes nothing from it.
    """
    if copies is not None and copies < 1:
        raise Refused("the number of copies must be at least 1")
    with open_aid() as aid:
        result = survey(aid, copies or 1)
        if not result.collections:
            advice = "the finding aid is empty; enter containers with sirf track"
            if copies is None:
                result.notes.append(advice)
            else:
                result.findings.append(Finding("everything", None, "short", advice))
        if report is not None:
            from sirf_core.reports.status_report import write_status_report

            write_status_report(report, result, aid.ages(), aid.formats())
    return result
