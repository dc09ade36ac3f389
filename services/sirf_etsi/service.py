"""The service: from a request that has arrived to its reply, whichever the binding."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

from sirf_core.errors import Conflict, Full, NoScratch, Refused, SirfError, Unreachable
from sirf_etsi import profiles
from sirf_etsi.call import Call, Options
from sirf_etsi.logs import log
from sirf_etsi.operations.deleting import delete
from sirf_etsi.operations.informing import retrieve_info, retrieve_trace
from sirf_etsi.operations.preserving import preserve, update
from sirf_etsi.operations.retrieving import retrieve
from sirf_etsi.operations.searching import search
from sirf_etsi.operations.validating import validate
from sirf_etsi.protocol.messages import Operation, Reply, Request
from sirf_etsi.protocol.payloads import Body, Spool
from sirf_etsi.protocol.results import Code, Failure, Malformed
from sirf_etsi.signatures.validator import SignatureValidator
from sirf_etsi.stamper import Stamper
from sirf_etsi.upkeep import Upkeep
from sirf_service.vault import Vault

_HANDLERS: dict[str, Callable[[Call, Any], Reply]] = {
    "RetrieveInfo": retrieve_info,
    "PreservePO": preserve,
    "RetrievePO": retrieve,
    "DeletePO": delete,
    "UpdatePOC": update,
    "RetrieveTrace": retrieve_trace,
    "ValidateEvidence": validate,
    "Search": search,
}


class Exchange(Protocol):
    """One request and its reply, in one binding."""

    operation: Operation | None
    request_id: str | None

    def feed(self, data: bytes) -> None: ...

    def request(self) -> Request: ...

    def reply(self, reply: Reply) -> Body: ...

    def refusal(self, failure: Failure) -> Body: ...


class Service:
    """Opens or makes the container, and raises if it or an option is of no use."""

    def __init__(self, options: Options) -> None:
        self._options, self._validator = options, SignatureValidator(options.trust, options.crls)
        self._profiles = profiles.offered(has_anchors=bool(options.trust))
        self._vault = Vault(options.location)
        self._stamper = Stamper(self._vault, options.tsa, options.stamp_every)
        self._upkeep = Upkeep(self._vault, self._stamper)
        self._stamper.start()
        self._upkeep.start()

    def close(self) -> None:
        """Have the last objects stamped, and bring the catalog up to date."""
        self._upkeep.stop()
        self._stamper.stop()
        self._vault.close()

    def take(self, exchange: Exchange, data: bytes) -> Body | None:
        """Read a piece of a request. Return a refusal if there is no use in reading on."""
        try:
            exchange.feed(data)
        except Exception as error:
            return _failed(exchange, error)
        return None

    def answer(self, exchange: Exchange, user: str, spool: Spool) -> Body:
        """Carry out a request that has been read to its end."""
        try:
            request = exchange.request()
            if request.options and (request.options.policies or request.options.others):
                raise Failure(Code.NOT_SUPPORTED, "no optional input but the language is supported")
            call = Call(
                user=user,
                operation=type(request).__name__,
                spool=spool,
                options=self._options,
                profiles=self._profiles,
                validator=self._validator,
                vault=self._vault,
                stamper=self._stamper,
            )
            reply = _HANDLERS[call.operation](call, request)
        except Exception as error:
            return _failed(exchange, error)
        return exchange.reply(replace(reply, request_id=request.request_id))


def _failed(exchange: Exchange, error: Exception) -> Body:
    failure = error if isinstance(error, Failure) else _for_the_client(error)
    if exchange.operation is None or isinstance(failure, Malformed):
        return exchange.refusal(failure)
    reply = exchange.operation.failed(failure.code, str(failure))
    return exchange.reply(replace(reply, request_id=exchange.request_id))


def _for_the_client(error: Exception) -> Failure:
    """An error's own words go only to the log, as they name paths and may name others' files."""
    log.error("a call failed: %s", error, exc_info=None if isinstance(error, SirfError) else error)
    if isinstance(error, Full | NoScratch):
        return Failure(Code.NO_SPACE, "the service has no room for this; tell the operator")
    if isinstance(error, Unreachable):
        return Failure(Code.UNAVAILABLE, "the service cannot reach its storage; try again later")
    if isinstance(error, Refused) and not isinstance(error, Conflict):
        return Failure(Code.NO_PERMISSION, "the container does not allow this; ask the operator")
    return Failure(Code.INTERNAL_ERROR, "the call failed; the operator's log has the reason")
