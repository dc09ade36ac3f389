"""``evidence stamp``: proof of when versions existed."""

from __future__ import annotations

from sirf_core.container.container import Container
from sirf_core.container.opening import Location
from sirf_core.evidence.outcome import EvidenceResult
from sirf_core.evidence.stamping import Signed, gather
from sirf_core.evidence.visit import add_stamps
from sirf_core.execution.progress import OnProgress


def stamp(location: Location, *, tsa: str, progress: OnProgress | None = None) -> EvidenceResult:
    """Cover every version that has no evidence yet, and the log so far, with one token.

    Only the root of a hash tree goes to the authority at the URL ``tsa``.
    """
    result = EvidenceResult()

    def prepare(container: Container) -> list[Signed]:
        draft = gather(container, result.findings, log_alone=True, progress=progress)
        if draft is None:
            return []
        result.files = draft.files
        return [draft.signed(tsa)]

    add_stamps(location, tsa, prepare, result)
    return result
