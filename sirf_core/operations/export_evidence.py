"""``evidence export``: one file's evidence record, for a third party."""

from __future__ import annotations

import os
from contextlib import closing
from typing import IO

from sirf_core.container.one_file import one_file
from sirf_core.container.opening import Location
from sirf_core.errors import NotFound, Refused, from_os_error
from sirf_core.evidence.assembling import Evidence
from sirf_core.evidence.outcome import EvidenceResult, TimeStamp
from sirf_core.evidence.stamping import COVERED
from sirf_core.fixity.visits import reading
from sirf_core.model import times
from sirf_core.transfer.whole_file import WholeFile

_NOT_YET = "has no evidence yet; run sirf evidence stamp"
_WHY_NOT = {
    **dict.fromkeys(COVERED, _NOT_YET),
    "log": f"{_NOT_YET}, though a record of stamping itself waits until more has happened",
}
_NEVER = "is of a kind that is never stamped"


def export_evidence(
    location: Location,
    name: str,
    *,
    to: str | os.PathLike[str] | IO[bytes],
    version: int | None = None,
) -> EvidenceResult:
    """Write a version's RFC 4998 record to a new file or to a stream.

    A version keeps its evidence after it has been removed.
    """
    result = EvidenceResult(files=1)
    if to == "":
        raise Refused("give a name for the record's file")
    if isinstance(to, str | os.PathLike) and os.path.lexists(to):
        raise Refused(f"{os.fspath(to)} exists already; give a new name")
    with reading(location, result.findings, indexed=True) as container:
        if container.medium.cartridge and not container.medium.cartridge.is_present:
            container.require_bytes()
        advice = "each file has a record of its own"
        entry = one_file(container, name, version, advice=advice, removed=True)
        evidence = Evidence(container)
        if (proof := evidence.proof_to_give(entry)) is None:
            raise NotFound(f"{entry.name} {_WHY_NOT.get(entry.role, _NEVER)}")
    record = proof.record()
    result.findings += evidence.findings
    result.time_stamps = [TimeStamp.of(stamp) for stamp in proof.series]
    if entry.removed:
        result.notes.append(f"version {entry.version} has been removed; only its evidence is left")
    if (end := result.time_stamps[-1].expires) < times.now():
        result.notes.append(f"warning: its last certificate expired on {end[:10]}")
    if not isinstance(to, str | os.PathLike):
        to.write(record)
        return result
    try:
        with closing(WholeFile(os.fspath(to))) as whole:
            whole.file.write(record)
            whole.publish()
    except OSError as error:
        raise from_os_error(error, os.fspath(to)) from error
    return result
