"""Keeping a collection's evidence complete and valid."""

from __future__ import annotations

from sirf_core.aid.database import open_aid
from sirf_core.aid.rows import Copy
from sirf_core.container.container import Container
from sirf_core.evidence.outcome import EvidenceResult
from sirf_core.evidence.renewing import renew_time_stamps
from sirf_core.evidence.stamping import Signed, gather
from sirf_core.evidence.visit import add_stamps
from sirf_core.execution.progress import OnProgress
from sirf_core.model.stamps import WARNING_DAYS, expiry_of, in_days, unrenewed
from sirf_core.store import Store

_RENEWAL_DAYS = 2 * WARNING_DAYS
"""Early enough that an authority which is out of reach for weeks causes no lapse."""


def is_renewal_due(copy: Copy | None) -> bool:
    with open_aid() as aid:
        first = aid.first_to_expire([copy] if copy else [])
    return first is not None and first[0] < in_days(_RENEWAL_DAYS)


def stamp_and_renew(
    store: Store, tsa: str, new_files: bool, progress: OnProgress | None
) -> EvidenceResult:
    """Stamp ``new_files``, and renew what expires soon. Otherwise the authority is not asked."""
    result = EvidenceResult()

    def prepare(container: Container) -> list[Signed]:
        signed = []
        if new_files and (draft := gather(container, result.findings, progress=progress)):
            result.files = draft.files
            signed.append(draft.signed(tsa))
        if any(expiry_of(e) < in_days(_RENEWAL_DAYS) for e in unrenewed(container.stamps())):
            signed += renew_time_stamps(container, tsa, result, only_to_prolong=True)
        return signed

    add_stamps(store, tsa, prepare, result)
    return result
