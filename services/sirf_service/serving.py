"""Running an ASGI application as a service, from its start to a clean stop."""

from __future__ import annotations

import asyncio
import gc
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from types import FrameType

from sirf_core.errors import Unreachable, missing_extra

try:
    import uvicorn
    from starlette.types import ASGIApp, Message, Receive, Scope, Send
except ImportError as error:
    raise missing_extra("sirf serve", "service") from error

from sirf_service import listening
from sirf_service.access_log import AccessLog
from sirf_service.connections import Connection, Door
from sirf_service.front import Front
from sirf_service.lockout import Lockout
from sirf_service.logins import Logins
from sirf_service.manners import Manners
from sirf_service.settings import Settings
from sirf_service.users import Accounts, list_users

log = logging.getLogger("sirf.service")

_YOUNG_OBJECTS = 2000
_USUAL = Manners()


def serve(
    app: ASGIApp, settings: Settings, *, open_paths: Iterable[str] = (), manners: Manners = _USUAL
) -> None:
    """Serve until SIGTERM or SIGINT, finish the requests under way, and return.

    The application's lifespan starts before ``listening on URL`` is printed to standard error, and
    ends after the last request. What it raises is raised here. The application finds the ``User``
    in ``scope["user"]``. On ``open_paths``, which must match exactly, no login is checked and the
    user is None. If a body passes a limit, the application is told that the client has gone, and
    the client gets 413 or 408. A second signal ends the process at once, with 130.
    ``manners`` chooses the form of such refusals, and whether requests are logged unasked.
    """
    # The command line seldom looks for cycles, but a TLS connection leaves 256 KiB in one.
    before = gc.get_threshold()
    gc.set_threshold(min(before[0], _YOUNG_OBJECTS))
    try:
        _Server(app, settings, open_paths, manners).run_to_the_end()
    finally:
        gc.set_threshold(*before)


@contextmanager
def running(
    app: ASGIApp, settings: Settings, *, open_paths: Iterable[str] = (), manners: Manners = _USUAL
) -> Iterator[str]:
    """Like ``serve``, in a thread. Yield the URL, and stop cleanly when the block ends."""
    server = _Server(app, settings, open_paths, manners)
    with ThreadPoolExecutor(1, "service") as thread:
        ended = thread.submit(server.run_to_the_end)
        ended.add_done_callback(lambda _: server.ready.set())
        try:
            server.ready.wait()
            if not server.started:
                ended.result()
            yield server.url
        finally:
            server.should_exit = True
        ended.result()


def check(settings: Settings) -> None:
    """Raise if the address, the certificate or the users file is of no use. Nothing is bound."""
    listening.resolve(settings)
    listening.tls_context(settings)
    list_users(settings.users)


class _Server(uvicorn.Server):
    def __init__(
        self, app: ASGIApp, settings: Settings, open_paths: Iterable[str], manners: Manners
    ) -> None:
        limits, accounts = settings.limits, Accounts(settings.users)
        self._app, self._settings = app, settings
        self._tls = listening.tls_context(settings)
        if not accounts.current():
            log.warning("nobody can log in until sirf users add puts someone in %s", settings.users)
        if settings.users.stat().st_mode & 0o007:
            log.warning("%s is open to everyone on this machine; chmod 600 it", settings.users)
        self._logins = Logins(accounts, Lockout(limits.max_failed_logins, limits.lockout_time))
        self._requests: ASGIApp = Front(app, self._logins, limits, open_paths, manners.refusals)
        if path := settings.access_log or manners.access_log:
            self._requests = AccessLog(self._requests, path, queries=manners.log_queries)
        self._failure: Exception | None = None
        self._asked_to_stop = 0.0
        self.ready = threading.Event()
        config = uvicorn.Config(
            self._dispatch,
            interface="asgi3",
            loop="asyncio",
            http="h11",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=bool(settings.trusted_proxies),
            forwarded_allow_ips=list(settings.trusted_proxies),
        )
        config.timeout_keep_alive = limits.header_time  # type: ignore[assignment]
        config.timeout_graceful_shutdown = limits.stop_time  # type: ignore[assignment]
        super().__init__(config)
        self._listener = listening.bind(settings)
        address = settings.listen._replace(port=self._listener.getsockname()[1])
        self.url = f"{'https' if self._tls else 'http'}://{address}"

    def run_to_the_end(self) -> None:
        with self._listener, closing(self._logins):
            self.run()
        if self._failure:
            raise self._failure

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        with suppress(SystemExit):  # which is how uvicorn tells of a lifespan that failed
            await super().startup(sockets=[])
        if not self.started:
            self.should_exit = True
            return
        door = Door(self._settings, self._tls, self._connection)
        self._admitting = asyncio.create_task(door.admit(self._listener))
        print(f"listening on {self.url}", file=sys.stderr, flush=True)
        self.ready.set()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._admitting.cancel()
        await asyncio.wait([self._admitting])
        await super().shutdown([self._listener])

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's, this does not raise the signal again after the stop."""
        if not self.should_exit:
            self.should_exit, self._asked_to_stop = True, time.monotonic()
        elif time.monotonic() > self._asked_to_stop + 1:  # or else it was sent to the group too
            os._exit(130)  # a thread cannot be interrupted, and a kill loses nothing committed

    def _connection(self) -> Connection:
        return Connection(
            self._settings.limits.header_time,
            config=self.config,
            server_state=self.server_state,
            app_state=self.lifespan.state,
        )

    async def _dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._lifespan(scope, receive, send)
            return
        try:
            await self._requests(scope, receive, send)
        except asyncio.CancelledError:
            log.warning("a request was cut off by the stop: %s %s", scope["method"], scope["path"])
            raise
        except Exception as error:
            log.exception("%s %s failed: %r", scope["method"], scope["path"], error)
            raise

    async def _lifespan(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Keep the reason for a failure, which uvicorn would only log."""

        async def noting(message: Message) -> None:
            if message["type"].endswith(".failed"):
                self._failure = Unreachable(f"the service failed: {message.get('message', '')}")
            await send({"type": message["type"]})

        try:
            await self._app(scope, receive, noting)
        except Exception as error:
            if self._failure:  # or else the application merely has no lifespan
                self._failure = error
            raise
