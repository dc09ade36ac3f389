"""What every request passes on its way to a service."""

from __future__ import annotations

from collections.abc import Iterable

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from sirf_service.bodies import call_within
from sirf_service.logins import Logins
from sirf_service.manners import Wording
from sirf_service.refusals import Refusal
from sirf_service.settings import Limits


class Front:
    """Answers ``/health``, and passes on only those requests that log in and keep the limits."""

    def __init__(
        self,
        app: ASGIApp,
        logins: Logins,
        limits: Limits,
        open_paths: Iterable[str],
        wording: Wording,
    ) -> None:
        self._app, self._logins, self._limits = app, logins, limits
        self._open_paths, self._wording = frozenset(open_paths), wording

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if scope["path"] == "/health":
                await self._health(scope)(scope, receive, send)
                return
            is_open = scope["path"] in self._open_paths
            scope["user"] = None if is_open else await self._logins.user_of(scope)
            await call_within(self._limits, self._app, scope, receive, send)
        except Refusal as refusal:
            await refusal.tell(self._wording, scope, receive, send)

    def _health(self, scope: Scope) -> ASGIApp:
        if scope["method"] not in ("GET", "HEAD"):
            raise Refusal(405, "Use GET.", {"Allow": "GET, HEAD"})
        self._logins.users()
        return JSONResponse({"status": "ok"}, headers={"Cache-Control": "no-store"})
