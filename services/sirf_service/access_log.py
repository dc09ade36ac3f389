"""One line of JSON for each request."""

from __future__ import annotations

import json
import logging
import os
import re
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sirf_core.errors import from_os_error

log = logging.getLogger("sirf.service")

_LONGEST = 1000
_NO_ANSWER = 499  # as nginx writes it
# A client may send a whole URL, and so a password, where the path belongs.
_BEFORE_PATH = re.compile(r"^[^/]*//[^/]*@")


class AccessLog:
    """Logs no header, query or body, and no name but that of a user who logged in.

    JSON escapes all but printable ASCII, so that nothing a client sends can begin a line. The file
    is opened for each line, so it can be rotated at any time.
    """

    def __init__(self, app: ASGIApp, path: Path) -> None:
        self._app, self._path, self._failing = app, path, False
        try:
            self._append("")
        except OSError as error:
            raise from_os_error(error, f"the access log {path}") from error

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
            self._record(
                time=arrived.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
                address=scope["client"][0][:_LONGEST] if scope["client"] else None,
                user=user.name if user else None,
                method=scope["method"][:_LONGEST],
                path=_BEFORE_PATH.sub("//", scope["raw_path"].decode("latin-1"))[:_LONGEST],
                status=status or _NO_ANSWER,
                received=received,
                sent=sent,
                seconds=round(time.monotonic() - began, 3),
            )

    def _record(self, **fields: object) -> None:
        try:
            self._append(json.dumps(fields, separators=(",", ":")) + "\n")
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("requests are not being logged in %s: %s", self._path, error.strerror)
            self._failing = True

    def _append(self, line: str) -> None:
        if str(self._path) == "-":
            print(line, end="", file=sys.stdout, flush=True)
            return
        with open(self._path, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(line.encode())
