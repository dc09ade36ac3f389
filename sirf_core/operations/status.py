"""``status``: how safe each collection is, by what the finding aid last saw."""

from __future__ import annotations

import os

from sirf_core.aid import tended
from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.rows import Copy
from sirf_core.aid.status import StatusResult, survey
from sirf_core.config.reading import read_config
from sirf_core.errors import Refused
from sirf_core.fixity.health import trouble_is_a_warning
from sirf_core.model import names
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
        result = survey(aid, copies or 1, sources=_sources(aid))
        if not result.collections:
            advice = "the finding aid is empty; enter containers with sirf track"
            if copies is None:
                result.notes.append(advice)
            else:
                result.findings.append(Finding("everything", None, "short", advice))
        if report is not None:
            from sirf_core.reports.status_report import write_status_report

            write_status_report(report, result, aid.status.ages(), aid.status.formats())
    return result


def _sources(aid: FindingAid) -> list[Copy]:
    """What the source of a tended collection has is to be kept, whatever a copy has removed."""
    with trouble_is_a_warning():
        places = (tended.place_of(each.source.name) for each in read_config().collections.values())
        return list(filter(None, (aid.copy_at(names.to_bytes(place)) for place in places if place)))
    return []
