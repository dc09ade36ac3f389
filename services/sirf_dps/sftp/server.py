"""The SSH server, which admits users by their keys and offers nothing but SFTP."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import asyncssh

from sirf_core.errors import Refused, SirfError
from sirf_dps import durable
from sirf_dps.homes import Homes
from sirf_dps.sftp.files import Files, Visit
from sirf_dps.sftp.journal import Journal
from sirf_dps.uploads import Uploads
from sirf_service import listening
from sirf_service.settings import Address, Settings
from sirf_service.users import Accounts

log = logging.getLogger("sirf.dps")

_LOGIN_TIME, _KEEPALIVE = 60, 30


def host_key(homes: Homes) -> asyncssh.SSHKey:
    """Return the service's key, which is made once and then stays the same."""
    path = homes.private("keys") / "ssh_host_key"
    if not path.exists():
        durable.write(path, asyncssh.generate_private_key("ssh-ed25519").export_private_key())
    try:
        key = asyncssh.read_private_key(path)
    except asyncssh.KeyImportError as error:
        raise Refused(f"{path} is not an SSH private key without a passphrase: {error}") from error
    durable.write(path.with_suffix(".pub"), key.export_public_key())
    return key


def bind(address: Address, settings: Settings) -> socket.socket:
    # SSH encrypts, so any address will do.
    return listening.bind(replace(settings, listen=address, allow_plain_http=True))


@dataclass
class Server:
    homes: Homes
    uploads: Uploads
    accounts: Accounts
    journal: Journal
    key: asyncssh.SSHKey
    max_connections: int
    contract_of_dip: Callable[[str], str | None]
    connections: set[asyncssh.SSHServerConnection] = field(default_factory=set)
    by_address: Counter[str] = field(default_factory=Counter)

    @contextmanager
    def running(self, listener: socket.socket) -> Iterator[None]:
        """Serve in a thread of its own, so that a slow disk does not hold up REST.

        When the block ends, every connection is closed. An upload under way is then broken off.
        """
        started: Future[None] = Future()
        stop: Future[None] = Future()
        with ThreadPoolExecutor(1, "sftp") as thread:
            ended = thread.submit(asyncio.run, self._serve(listener, started, stop))
            try:
                started.result()
                yield
            finally:
                stop.set_result(None)
            ended.result()

    async def _serve(
        self, listener: socket.socket, started: Future[None], stop: Future[None]
    ) -> None:
        try:
            acceptor = await asyncssh.listen(
                sock=listener,
                server_factory=partial(_Connection, self),
                server_host_keys=[self.key],
                sftp_factory=self._files,
                sftp_version=3,
                gss_host=None,
                allow_pty=False,
                agent_forwarding=False,
                login_timeout=_LOGIN_TIME,
                keepalive_interval=_KEEPALIVE,
            )
        except BaseException as error:
            started.set_exception(error)
            return
        started.set_result(None)
        await asyncio.wrap_future(stop)
        acceptor.close()
        for connection in list(self.connections):
            connection.abort()
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=5)  # for them to log the files that they had open

    def _files(self, channel: asyncssh.SSHServerChannel[Any]) -> Files:
        return Files(channel, channel.get_extra_info("visit"), self.uploads)


class _Connection(asyncssh.SSHServer):
    def __init__(self, server: Server) -> None:
        self._server = server
        self._login: tuple[str, asyncssh.SSHKey] | None = None
        self._visit: Visit | None = None
        self._lines: tuple[str, ...] = ()
        """The keys of the account, when they last included the one that logged in."""

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        server, self._connection = self._server, conn
        self._address = str(conn.get_extra_info("peername", ("",))[0])
        server.connections.add(conn)
        server.by_address[self._address] += 1
        if (
            len(server.connections) > server.max_connections
            or server.by_address[self._address] > (server.max_connections + 1) // 2
        ):
            conn.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        server = self._server
        server.connections.discard(self._connection)
        server.by_address -= Counter([self._address])
        if visit := self._visit:
            visit.record("logout", received=visit.received, sent=visit.sent)
        else:
            server.journal.record(self._address, None, "login", result="not logged in")

    def public_key_auth_supported(self) -> bool:
        return True

    def validate_public_key(self, username: str, key: asyncssh.SSHKey) -> bool:
        """asyncssh goes on to check that the client has the private key."""
        self._login, self._lines = (username, key), ()
        return self._is_welcome()

    def auth_completed(self) -> None:
        user = self._connection.get_extra_info("username")
        if self._login is None or self._login[0] != user:
            self._connection.abort()
            return
        record = partial(self._server.journal.record, self._address, user)
        home, may_have = self._server.homes.home(user), partial(self._may_have_dip, user)
        self._visit = Visit(user, home, record, self._is_welcome, may_have)
        self._connection.set_extra_info(visit=self._visit)
        record("login", key=self._login[1].get_fingerprint(), result="ok")

    def _may_have_dip(self, user: str, name: str) -> bool:
        account = self._server.accounts.current().get(user)
        return account is not None and self._server.contract_of_dip(name) in account.contracts

    def _is_welcome(self) -> bool:
        try:
            user = self._login and self._server.accounts.current().get(self._login[0])
        except SirfError as error:
            log.warning("nobody can use SFTP: %s", error)
            return False
        if not (self._login and user and user.ssh_keys):
            return False
        if user.ssh_keys == self._lines:
            return True
        for line in user.ssh_keys:
            with suppress(asyncssh.KeyImportError):
                if asyncssh.import_public_key(line).public_data == self._login[1].public_data:
                    self._lines = user.ssh_keys
                    return True
        return False
