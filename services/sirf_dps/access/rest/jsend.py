"""Answers in the JSend form."""

from __future__ import annotations

from collections.abc import Mapping

from starlette.responses import JSONResponse, Response


class Fail(Exception):
    """A request that is not served. ``about`` is the parameter at fault, if one is."""

    def __init__(
        self,
        status: int,
        reason: str,
        *,
        about: str = "message",
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(reason)
        self.status, self.about, self.headers = status, about, headers or {}

    def answer(self) -> Response:
        body = {"status": "fail", "data": {self.about: str(self)}}
        return JSONResponse(body, self.status, self.headers)


def success(data: Mapping[str, object], status: int = 200, **headers: str) -> Response:
    return JSONResponse({"status": "success", "data": data}, status, headers)


def refusal(status: int, reason: str, headers: Mapping[str, str]) -> Response:
    """JSend calls the client's fault ``fail``, and the service's own ``error``."""
    if status < 500:
        return Fail(status, reason, headers=headers).answer()
    return JSONResponse({"status": "error", "message": reason}, status, headers)
