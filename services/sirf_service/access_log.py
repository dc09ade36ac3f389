"""One line of JSON for each request."""

from __future__ import annotations

import re
import time
from datetime import UTC, datetime
from pathlib import Path

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sirf_service.log_file import LogFile

_LONGEST = 1000
_LONGEST_QUERY = 16 << 10
_NO_ANSWER = 499  # as nginx writes it
# A client may send a whole URL, and so a password, where the path belongs.
_BEFORE_PATH = re.compile(r"^[^/]*//[^/]*@")


class AccessLog:
    """Logs no header or body, and no name but that of a user who logged in.

    With ``queries`` it logs theirs too, but never that of a stranger, which may hold a password.
    """

    def __init__(self, app: ASGIApp, path: Path, *, queries: bool = False) -> None:
        self._app, self._queries = app, queries
        self._file = LogFile(path, "access log", "requests are not being logged")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        arrived, began = datetime.now(UTC), time.monotonic()
        status = received = sent = 0

        async def counted_receive() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            return message

        async def counted_send(message: Message) -> None:
            nonlocal status, sent
            status = message.get("status", status)
            await send(message)
            sent += 0 if scope["method"] == "HEAD" else len(message.get("body", b""))

        try:
            await self._app(scope, counted_receive, counted_send)
        except BaseException:
            status = status or 500
            raise
        finally:
            user = scope.get("user")
            query = scope["query_string"].decode("latin-1")[:_LONGEST_QUERY] if user else None
            self._file.record(
                arrived,
                address=scope["client"][0][:_LONGEST] if scope["client"] else None,
                user=user.name if user else None,
                method=scope["method"][:_LONGEST],
                path=_BEFORE_PATH.sub("//", scope["raw_path"].decode("latin-1"))[:_LONGEST],
                **({"query": query} if self._queries else {}),
                status=status or _NO_ANSWER,
                received=received,
                sent=sent,
                seconds=round(time.monotonic() - began, 3),
            )
