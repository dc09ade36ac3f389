"""What the commands on a container's evidence report."""

from __future__ import annotations

from msgspec import Struct

from sirf_core.evidence.stamps import Stamp
from sirf_core.model import times
from sirf_core.results import Result


class TimeStamp(Struct, frozen=True):
    """One token."""

    stamp: str
    """The identifier of the stored object that holds it."""
    digest: str
    time: str
    authority: str
    expires: str
    """When its certificate does. It must be renewed before then."""

    @classmethod
    def of(cls, stamp: Stamp) -> TimeStamp:
        token = stamp.token
        when, end = times.stamp(token.time), times.stamp(token.expires)
        return cls(stamp.version_id, stamp.algorithm, when, token.signer, end)


class EvidenceResult(Result, kw_only=True):
    files: int = 0
    """Versions of files that were stamped, rehashed or exported."""
    renewed: int = 0
    """Earlier stamps that need no further renewal themselves."""
    lapsed: str | None = None
    """When the first certificate expired that was renewed too late."""
    time_stamps: list[TimeStamp] = []
    """The new ones, or those in an exported record."""
