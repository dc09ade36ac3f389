"""The service over HTTP: SOAP at ``/soap``, and JSON at ``/OPERATION``."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, asynccontextmanager, closing
from functools import partial

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from sirf_etsi.protocol.messages import OPERATIONS, Operation
from sirf_etsi.protocol.payloads import Body, Spool
from sirf_etsi.protocol.rest import JsonExchange
from sirf_etsi.protocol.soap import SoapExchange
from sirf_etsi.service import Exchange, Service

_FIRST_PIECE, _PIECE = 32 << 10, 1 << 20
"""How much is gathered before a thread reads it. The first is small, to refuse early."""


def make_app(open_service: Callable[[], AbstractContextManager[Service]]) -> Starlette:
    """The application expects the user who has logged in as ``scope["user"]``.

    The service is opened only once the server has all that it needs, its port included. So a start
    that fails for any of that makes no container.
    """

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[dict[str, Service]]:
        with open_service() as service:
            yield {"service": service}

    bindings: dict[str, Callable[[Request, Spool], Exchange]] = {"soap": _soap}
    bindings |= {name: partial(_json, operation) for name, operation in OPERATIONS.items()}
    routes = [
        Route(f"/{path}", _Endpoint(binding), methods=["POST"])
        for path, binding in bindings.items()
    ]
    return Starlette(routes=routes, lifespan=lifespan)


def _soap(request: Request, spool: Spool) -> Exchange:
    headers = request.headers
    return SoapExchange(headers.get("content-type", ""), headers.get("accept", ""), spool)


def _json(operation: Operation, request: Request, spool: Spool) -> Exchange:
    return JsonExchange(operation, request.headers.get("content-type", ""), spool)


class _Endpoint:
    def __init__(self, binding: Callable[[Request, Spool], Exchange]) -> None:
        self._binding = binding

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with closing(Spool()) as spool:
            try:
                body = await self._answer(Request(scope, receive), spool)
            except ClientDisconnect:  # nothing is stored before the last byte has come
                return
            await _response(body)(scope, receive, send)

    async def _answer(self, request: Request, spool: Spool) -> Body:
        service: Service = request.state.service
        exchange = self._binding(request, spool)
        held, enough = bytearray(), _FIRST_PIECE
        async for piece in request.stream():
            held += piece
            if len(held) >= enough:
                if refusal := await run_in_threadpool(service.take, exchange, bytes(held)):
                    return refusal
                held, enough = bytearray(), _PIECE

        def finish() -> Body:
            refusal = service.take(exchange, bytes(held))
            return refusal or service.answer(exchange, request.user.name, spool)

        return await run_in_threadpool(finish)


def _response(body: Body) -> Response:
    headers = {
        "Content-Type": body.content_type,
        "Content-Length": str(body.size),
        "Cache-Control": "no-store",
    }
    if body.size <= _PIECE:
        return Response(b"".join(body), body.status, headers)
    return StreamingResponse(iter(body), body.status, headers)
