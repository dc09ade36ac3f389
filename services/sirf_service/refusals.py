"""The answers that are given in place of the application's."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.types import Receive, Scope, Send

from sirf_service.manners import Wording

_LINGER = 2


def has_body(scope: Scope) -> bool:
    headers = Headers(scope=scope)
    return "transfer-encoding" in headers or int(headers.get("content-length", 0)) > 0


class Refusal(Exception):
    """A request that is not served."""

    def __init__(self, status: int, reason: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(reason)
        self.status, self.headers = status, headers or {}

    async def tell(self, wording: Wording, scope: Scope, receive: Receive, send: Send) -> None:
        """Tell the client why."""
        if not has_body(scope):
            await wording(self.status, str(self), self.headers)(scope, receive, send)
            return
        answer = wording(self.status, str(self), self.headers | {"Connection": "close"})
        await send(
            {"type": "http.response.start", "status": self.status, "headers": answer.raw_headers}
        )
        await send({"type": "http.response.body", "body": answer.body, "more_body": True})
        # Closing while bytes still arrive resets the connection, and may lose the answer.
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER):
                while (await receive()).get("more_body"):
                    pass
        await send({"type": "http.response.body"})
