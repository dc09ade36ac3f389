"""PreservePO (clause 5.3.3) and UpdatePOC (clause 5.3.6). A success has been committed."""

from __future__ import annotations

from collections import Counter

from sirf_etsi import trace
from sirf_etsi.call import Call
from sirf_etsi.digest_lists import read_list
from sirf_etsi.holdings import Deposit, Holding
from sirf_etsi.profiles import DIGEST_LIST, DIGESTS, INPUT_FORMATS, SIGNATURES, XAIP
from sirf_etsi.protocol.messages import (
    PO,
    PreservePO,
    PreserveReply,
    Result,
    UpdatePOC,
    UpdateReply,
    require_few,
)
from sirf_etsi.protocol.results import Code, Failure, shown, wrong
from sirf_etsi.signed_objects import Checked, with_validation_data

_AS_DELTA = {
    Code.UNKNOWN_PO_FORMAT: Code.UNKNOWN_DELTA_TYPE,
    Code.PO_FORMAT_ERROR: Code.DELTA_PROBLEM,
}
_RESERVE = 4 << 20
"""Room that is left for the commit record, the stamp and the trace."""


def preserve(call: Call, request: PreservePO) -> PreserveReply:
    profile, holding = call.profile(request.profile).id, Holding.new(call.user)
    if profile == DIGESTS and not request.objects:
        raise wrong("this profile needs at least one digest list")
    checked = _accepted(call, profile, request.objects)
    result = _commit(call, holding, 1 if request.objects else 0, profile, checked)
    return PreserveReply(result=result, poid=holding.poid)


def update(call: Call, request: UpdatePOC) -> UpdateReply:
    """The objects are added to those of the latest version: the standard's simple strategy."""
    with call.alone_with(request.poid):
        holding = call.find(request.poid)
        with call.tracing_refusal(holding, "modification"):
            call.require_storage(holding)
            profile, number = call.profile(holding.profile or "").id, holding.latest + 1
            if any(po.format_id == XAIP for po in request.objects):
                message = "a delta XAIP is not applied; send the new objects themselves"
                raise Failure(Code.UNKNOWN_DELTA_TYPE, message)
            try:
                checked = _accepted(call, profile, request.objects)
            except Failure as failure:
                raise Failure(_AS_DELTA.get(failure.code, failure.code), str(failure)) from failure
            checked.doubts.extend(holding.listing(call.box, holding.latest).gaps)
        result = _commit(call, holding, number, profile, checked)
    return UpdateReply(result=result, version=f"v{number}")


def _accepted(call: Call, profile: str, objects: tuple[PO, ...]) -> Checked:
    require_few(objects)
    for name, times in Counter(po.id for po in objects if po.id).items():
        if times > 1:
            raise Failure(Code.PO_FORMAT_ERROR, f"{times} objects have the ID {shown(name)}")
    for po in objects:
        if not (po.format_id or po.mime_type):
            raise wrong("every object needs a FormatId or a MimeType")
        if po.format_id and po.format_id not in INPUT_FORMATS[profile]:
            message = f"this profile does not take the format {shown(po.format_id)}"
            raise Failure(Code.UNKNOWN_PO_FORMAT, message)
        if profile == DIGESTS:
            if not po.format_id:
                raise Failure(Code.UNKNOWN_PO_FORMAT, f"this profile takes only {DIGEST_LIST}")
            read_list(po.data)
    if profile == SIGNATURES:
        return with_validation_data(call.validator, objects)
    return Checked([Deposit(po) for po in objects], [])


def _commit(call: Call, holding: Holding, number: int, profile: str, checked: Checked) -> Result:
    deposits, doubts = checked
    box, size = call.box, sum(deposit.po.data.size for deposit in deposits)
    free = box.free_space()
    if free is not None and free < size + _RESERVE:
        raise Failure(Code.NO_SPACE, "there is no room for these objects")
    step = trace.note(call.user, call.operation, f"v{number}" if number else None)
    with box.commit() as commit:
        manifest = holding.add_version(commit, number, profile, deposits)
        type = "modification" if holding.entries else "information package creation"
        commit.event(type, f"{call.operation} by {call.user}", about=[manifest], extra=step)
    call.stamper.wake(holding if profile == DIGESTS else None)
    if not doubts and free is not None and free - size < call.options.low_space:
        return Result.of(Code.LOW_SPACE, "the objects are preserved, but little room is left")
    return Result.lacking(doubts, most=len(doubts))
