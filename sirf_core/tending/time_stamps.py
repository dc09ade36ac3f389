"""Keeping a source's evidence complete and valid."""

from __future__ import annotations

from functools import partial

from sirf_core.container.container import Container
from sirf_core.evidence.outcome import EvidenceResult
from sirf_core.evidence.renewing import renew_time_stamps
from sirf_core.evidence.stamping import Signed, gather
from sirf_core.evidence.visit import add_stamps
from sirf_core.execution.progress import OnProgress
from sirf_core.model.stamps import WARNING_DAYS, in_days, summary_of, unrenewed
from sirf_core.store import Store

_RENEWAL_DAYS = 2 * WARNING_DAYS
"""Early enough that an authority which is out of reach for weeks causes no lapse."""


def stamp_and_renew(store: Store, tsa: str, progress: OnProgress | None) -> EvidenceResult:
    """Stamp new files, and renew what expires soon. With neither, the authority is not asked."""
    result = EvidenceResult()
    add_stamps(store, tsa, partial(_prepare, tsa, result, progress), result)
    return result


def _prepare(
    tsa: str, result: EvidenceResult, progress: OnProgress | None, container: Container
) -> list[Signed]:
    signed = []
    if draft := gather(container, result.findings, progress=progress):
        result.files = draft.files
        signed.append(draft.signed(tsa))
    ends = (
        summary.expires for summary in map(summary_of, unrenewed(container.stamps())) if summary
    )
    if (end := min(ends, default=None)) and end < in_days(_RENEWAL_DAYS):
        renewals = renew_time_stamps(container, tsa, result)
        # Until the authority has a new certificate, a renewal would only lengthen every record.
        if all(renewal.stamp.summary.expires > end for renewal in renewals):
            return signed + renewals
        result.renewed = 0
    return signed
