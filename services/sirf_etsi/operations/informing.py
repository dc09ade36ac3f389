"""RetrieveInfo (clause 5.3.2) and RetrieveTrace (clause 5.3.7)."""

from __future__ import annotations

from sirf_etsi import trace
from sirf_etsi.call import NOT_TRACED, Call
from sirf_etsi.protocol.messages import (
    InfoReply,
    Result,
    RetrieveInfo,
    RetrieveTrace,
    Status,
    Trace,
    TraceReply,
)


def retrieve_info(call: Call, request: RetrieveInfo) -> InfoReply:
    """Every profile that there has been is still active."""
    found = [call.profile(request.profile)] if request.profile else call.profiles.values()
    return InfoReply(profiles=() if request.status is Status.INACTIVE else tuple(found))


def retrieve_trace(call: Call, request: RetrieveTrace) -> TraceReply:
    """A trace outlives its POID, since who deleted what is the first thing that is asked."""
    holding = call.find(request.poid, deleted=True)
    steps, has_gaps = trace.steps(call.box, holding)
    lacks = ["a part of the audit log cannot be read, so steps may be missing"] * has_gaps
    if not call.record(holding, "dissemination"):
        lacks.append(NOT_TRACED)
    return TraceReply(result=Result.lacking(lacks), trace=Trace(tuple(steps)))
