"""Logging in by a ready token, tempauth or Keystone, with the usual variables."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from contextlib import closing

from msgspec import Struct

from sirf_core.errors import Refused, SirfError, Transient, Unreachable, missing_extra
from sirf_swift.transport import Transport, check_url, is_passing

_TEMPAUTH = ("ST_AUTH", "ST_USER", "ST_KEY")


class Ticket(Struct, frozen=True):
    url: str
    token: str

    def __repr__(self) -> str:
        return f"Ticket({self.url})"


class Login:
    """Keeps one token for all threads."""

    def __init__(self, env: Mapping[str, str], transport: Transport) -> None:
        self._env = {name: value for name, value in env.items() if value}
        self._transport = transport
        self._lock = threading.Lock()
        self._ticket: Ticket | None = None
        self._token_variable = "OS_AUTH_TOKEN" if "OS_AUTH_TOKEN" in self._env else "OS_TOKEN"
        self._ready_token = self._env.get(self._token_variable)
        self._rejection: str | None = None

    def ticket(self, stale: Ticket | None = None) -> Ticket:
        """Return the current token, logging in if there is none or it is ``stale``."""
        with self._lock:
            if self._ticket is None or self._ticket is stale:
                if self._rejection:
                    # Trying a wrong password once for every object would lock the account.
                    raise Unreachable(self._rejection)
                self._ticket = self._log_in()
            return self._ticket

    def _log_in(self) -> Ticket:
        env = self._env
        for name in ("ST_USER", "ST_KEY", "OS_AUTH_TOKEN", "OS_TOKEN"):
            if not env.get(name, "").isprintable() or env.get(name, "").startswith(" "):
                raise Refused(f"{name} holds a line break or another stray character")
        url = env.get("OS_STORAGE_URL") and check_url(env["OS_STORAGE_URL"], "OS_STORAGE_URL")
        if url and self._ready_token:
            token, self._ready_token = self._ready_token, None
            return Ticket(url, token)
        if all(name in env for name in _TEMPAUTH):
            found = self._tempauth()
        elif "OS_AUTH_URL" in env or "OS_CLOUD" in env:
            found = self._keystone()
        elif self._ticket:
            raise self._rejected(
                f"Swift rejected the token in {self._token_variable}; get a new one"
            )
        else:
            lacking = [name for name in _TEMPAUTH if name not in env]
            raise Refused(
                f"Swift needs credentials: set {', '.join(lacking)}; or OS_CLOUD; or OS_AUTH_URL "
                "and the other Keystone variables; or OS_STORAGE_URL and OS_AUTH_TOKEN"
            )
        return Ticket(url or check_url(found.url, "the account's storage address"), found.token)

    def _tempauth(self) -> Ticket:
        url, user = check_url(self._env["ST_AUTH"], "ST_AUTH"), self._env["ST_USER"]
        headers = {"x-auth-user": user, "x-auth-key": self._env["ST_KEY"]}
        with closing(self._transport.send("GET", url, "logging in to Swift", headers)) as reply:
            token = reply.headers.get("x-auth-token") or reply.headers.get("x-storage-token")
        if reply.status in (401, 403):
            raise self._rejected(f"{url} rejected the login of {user}; check ST_USER and ST_KEY")
        if reply.status < 300 and token and "x-storage-url" in reply.headers:
            return Ticket(reply.headers["x-storage-url"], token)
        kind = Transient if reply.status < 300 or is_passing(reply.status) else Unreachable
        raise kind(f"{url} answered {reply.reason} and gave no token; check ST_AUTH")

    def _keystone(self) -> Ticket:
        try:
            from sirf_swift import keystone
        except ImportError as error:
            raise missing_extra("logging in through Keystone", "keystone") from error
        try:
            return Ticket(*keystone.log_in(self._env, self._transport.tls))
        except keystone.TurnedAway as error:
            raise self._rejected(str(error)) from None

    def _rejected(self, message: str) -> SirfError:
        self._rejection = message
        return Unreachable(message)
