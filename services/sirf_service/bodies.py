"""Holding the body of a request to the limits on its size and its time."""

from __future__ import annotations

import asyncio
import time

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sirf_service.refusals import Refusal
from sirf_service.settings import Limits


async def call_within(
    limits: Limits, app: ASGIApp, scope: Scope, receive: Receive, send: Send
) -> None:
    """Call an application, and raise a ``Refusal`` if the body passes a limit.

    The application is then told that the client has gone, so it never takes a part of a body for
    the whole. Whatever it sends or raises after that is dropped. If it had begun to answer, the
    answer is cut off instead.
    """
    exchange = _Exchange(limits, receive, send)
    if int(Headers(scope=scope).get("content-length", 0)) > limits.max_body:
        raise exchange.too_large()
    try:
        await app(scope, exchange.receive, exchange.send)
    except Exception:
        if not exchange.broken_off:
            raise
    if exchange.refusal and not exchange.answering:
        raise exchange.refusal


class _Exchange:
    def __init__(self, limits: Limits, receive: Receive, send: Send) -> None:
        self._limits, self._receive, self._send = limits, receive, send
        self._size, self._waited, self._whole = 0, 0.0, False
        self.broken_off = self.answering = False
        self.refusal: Refusal | None = None

    def too_large(self) -> Refusal:
        return Refusal(413, f"The request is larger than {self._limits.max_body} bytes.")

    async def receive(self) -> Message:
        if self._whole:
            return await self._receive()  # which only waits for the client to leave
        if not self.broken_off:
            try:
                message = await self._next_piece()
                if message["type"] == "http.request":
                    self._whole = not message.get("more_body")
                    return message
            except Refusal as refusal:
                self.refusal = refusal
            self.broken_off = True
        return {"type": "http.disconnect"}

    async def _next_piece(self) -> Message:
        limits, began = self._limits, time.monotonic()
        try:
            async with asyncio.timeout(min(limits.idle_time, limits.body_time - self._waited)):
                message = await self._receive()
        except TimeoutError:
            raise Refusal(
                408,
                f"The request must arrive within {limits.body_time:g} s, with no pause longer "
                f"than {limits.idle_time:g} s.",
            ) from None
        finally:
            self._waited += time.monotonic() - began
        self._size += len(message.get("body", b""))
        if self._size > limits.max_body:
            raise self.too_large()
        return message

    async def send(self, message: Message) -> None:
        if not self.broken_off:
            self.answering = True
            await self._send(message)
