"""``evidence renew``: keeping evidence valid as certificates expire and digests weaken."""

from __future__ import annotations

from sirf_core.container.container import Container
from sirf_core.container.opening import Location
from sirf_core.errors import NotFound, Refused
from sirf_core.evidence.algorithms import for_new_evidence
from sirf_core.evidence.outcome import EvidenceResult
from sirf_core.evidence.renewing import renew_hash_trees, renew_time_stamps
from sirf_core.evidence.stamping import Signed
from sirf_core.evidence.tree import hasher
from sirf_core.evidence.visit import add_stamps
from sirf_core.execution.progress import OnProgress


def renew(
    location: Location, *, tsa: str, digest: str | None = None, progress: OnProgress | None = None
) -> EvidenceResult:
    """Add a time-stamp to the last chain of every record.

    With ``digest``, read the data again and begin a new chain with that algorithm instead.
    """
    result, algorithm = EvidenceResult(), None if digest is None else for_new_evidence(digest)
    if algorithm and hasher(algorithm)(b"").digest_size < 32:
        raise Refused(f"{digest} is weaker than sha256, with which all evidence begins")

    def prepare(container: Container) -> list[Signed]:
        if not container.stamps():
            raise NotFound(f"{container.name} has no evidence yet; run sirf evidence stamp first")
        if not algorithm:
            return renew_time_stamps(container, tsa, result)
        signed = renew_hash_trees(container, tsa, algorithm, result, progress)
        if not (signed or result.findings or result.notes):
            result.notes.append(
                f"every last chain uses {algorithm} already; without --digest, renew prolongs them"
            )
        return signed

    add_stamps(location, tsa, prepare, result)
    return result
