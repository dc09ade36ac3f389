"""DeletePO (clause 5.3.5). It erases all that it was asked to, or nothing."""

from __future__ import annotations

from sirf_core import Entry
from sirf_core.errors import Conflict, Refused
from sirf_etsi import trace
from sirf_etsi.call import Call
from sirf_etsi.holdings import Holding, Origin, unknown
from sirf_etsi.logs import log
from sirf_etsi.protocol.messages import DeletePO, Mode, Reply, Result
from sirf_etsi.protocol.results import Code, Failure


def delete(call: Call, request: DeletePO) -> Reply:
    """Asking again finishes an erasure that was cut off after its tombstones were committed."""
    with call.alone_with(request.poid):
        holding = call.find(request.poid, deleted=True)
        with call.tracing_refusal(holding, "deletion"):
            call.require_storage(holding)
            doomed, lacks = _doomed(call, holding, request.mode)
            _require_unprotected(holding)
            _erase(call, holding, doomed, request, lacks)
    if not holding.numbers:
        raise unknown(request.poid)
    return Reply(result=Result.lacking(lacks))


def _doomed(call: Call, holding: Holding, mode: Mode) -> tuple[list[Entry], list[str]]:
    """Return what is to be erased, and what the client must know of anything that stays."""
    if mode is Mode.DATA_AND_EVIDENCE:
        return list(holding.entries.values()), []
    if not holding.numbers:
        return [entry for entry in holding.entries.values() if entry.removed], []
    listing, doomed, lacks = holding.listing(call.box, holding.latest), [], []
    for member in listing.members:
        entry = holding.entries[member.version_id]
        if member.version_id in listing.unsure and not entry.removed:
            lacks.append(f"{member.label} was not erased, since it may be evidence")
        elif member.origin is Origin.CLIENT:
            doomed.append(entry)
    return doomed, lacks


def _require_unprotected(holding: Holding) -> None:
    """A hold on any file of a POID, be it only a manifest, keeps all of it."""
    for entry in holding.entries.values():
        if not entry.removed and (why := entry.protection()):
            why = "it is under a hold" if entry.active_holds else why  # its name may tell of a case
            raise Failure(Code.NO_PERMISSION, f"nothing was deleted, since {why}")


def _erase(
    call: Call, holding: Holding, doomed: list[Entry], request: DeletePO, lacks: list[str]
) -> None:
    asked = [request.mode.value]
    asked += [f"claimed requestor: {request.requestor}"] if request.requestor else []
    asked += [f"reason: {request.reason}"] if request.reason else []
    detail = "; ".join([*asked, *lacks[:10]])
    step = trace.note(call.user, call.operation, detail=detail)
    try:
        result = call.box.remove(doomed, f"DeletePO by {call.user}; {detail}", extra=step)
    except Conflict:
        raise
    except Refused as error:  # whose words may name another user's file
        log.warning("%s was not deleted: %s", holding.folder, error)
        message = "nothing was deleted, since the container does not allow it now; ask the operator"
        raise Failure(Code.NO_PERMISSION, message) from error
    for finding in result.findings:
        log.error("%s: %s: %s", holding.folder, finding.name, finding.detail)
    if result.findings:
        message = "the objects are withdrawn, but not all bytes could be erased; tell the operator"
        raise Failure(Code.INTERNAL_ERROR, message)
    if holding.numbers and not result.changed:
        call.record(holding, "deletion", f"{detail}; nothing was left to delete")
