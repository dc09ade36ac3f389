"""Accepting connections, within the limits on their number and their time.

uvicorn has no limit on the time for a TLS handshake, for headers or for a client that stops
reading, and it does not count a connection until the handshake is over.
"""

from __future__ import annotations

import asyncio
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

from sirf_service.lockout import origin
from sirf_service.settings import Settings


class Connection(H11Protocol):
    """Is closed if the headers of its next request do not arrive in time."""

    def __init__(self, header_time: float, **uvicorns: Any) -> None:
        super().__init__(**uvicorns)
        self.closed = asyncio.Event()
        self._header_time = header_time
        self._timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._socket = transport.get_extra_info("socket")
        self._expect_headers()

    def on_response_complete(self) -> None:
        self._expect_headers()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        self.closed.set()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        if not self._close_if_waiting():
            super().shutdown()

    def _expect_headers(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self.loop.call_later(self._header_time, self._close_if_waiting)

    def _close_if_waiting(self) -> bool:
        if self.cycle is not None and not self.cycle.response_complete:
            return False
        if not self.transport.is_closing():
            all_sent = not self.transport.get_write_buffer_size()
            self.transport.close()
            if all_sent:  # TLS would wait half a minute for a farewell that no idle client sends
                with suppress(OSError):
                    self._socket.shutdown(socket.SHUT_RD)
        return True


class Door:
    """Beyond the limit, clients wait in the system's queue. One origin may take half of it."""

    def __init__(
        self, settings: Settings, tls: ssl.SSLContext | None, connection: Callable[[], Connection]
    ) -> None:
        self._limits, self._proxies = settings.limits, settings.trusted_proxies
        self._tls, self._connection = tls, connection
        self._places = asyncio.Semaphore(self._limits.max_connections)
        self._held = Counter[str]()

    async def admit(self, listener: socket.socket) -> None:
        """Accept connections until cancelled. Those that are open then stay open."""
        loop, attending = asyncio.get_running_loop(), set()
        try:
            while True:
                await self._places.acquire()
                try:
                    client, peer = await loop.sock_accept(listener)
                except OSError:  # the client has left, or file descriptors are short for now
                    self._places.release()
                    await asyncio.sleep(0.1)
                    continue
                attending.add(task := loop.create_task(self._attend(client, peer[0])))
                task.add_done_callback(attending.discard)
        finally:
            for task in attending:
                task.cancel()  # which ends a handshake, but no connection that was made

    async def _attend(self, client: socket.socket, address: str) -> None:
        source = origin(address)
        self._held[source] += 1
        try:
            share = (self._limits.max_connections + 1) // 2
            if self._held[source] > share and address not in self._proxies:
                client.close()
                return
            with suppress(OSError):  # such as a handshake that fails
                await (await self._connect(client)).closed.wait()
        finally:
            self._held[source] -= 1
            if not self._held[source]:
                del self._held[source]
            self._places.release()

    async def _connect(self, client: socket.socket) -> Connection:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if hasattr(socket, "TCP_USER_TIMEOUT"):  # Linux then drops a client that stops reading
            milliseconds = min(int(self._limits.idle_time * 1000), 2**31 - 1)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        _, connection = await asyncio.get_running_loop().connect_accepted_socket(
            self._connection,
            client,
            ssl=self._tls,
            ssl_handshake_timeout=self._limits.header_time if self._tls else None,
        )
        return connection
