"""Deciding who sent a request, by HTTP Basic (RFC 7617)."""

from __future__ import annotations

import asyncio
import base64
import hmac
import logging
import math
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from weakref import WeakValueDictionary

from starlette.datastructures import Headers
from starlette.types import Scope

from sirf_core.errors import SirfError
from sirf_service import passwords
from sirf_service.lockout import Lockout, origin
from sirf_service.refusals import Refusal
from sirf_service.users import Accounts, User

log = logging.getLogger("sirf.service")

_HASHING_AT_ONCE = 2
_MOST_WAITING = 64
_REMEMBERED = 60
"""The seconds for which a right password need not be hashed again."""


class Logins:
    """Neither the answer nor its time tells an unknown user from a wrong password."""

    def __init__(self, accounts: Accounts, lockout: Lockout) -> None:
        self._accounts, self._lockout = accounts, lockout
        self._hashers = ThreadPoolExecutor(_HASHING_AT_ONCE, "argon2")
        self._waiting = 0
        self._turns = WeakValueDictionary[str, asyncio.Lock]()
        self._decoy = passwords.hashed(secrets.token_hex())
        self._secret = secrets.token_bytes()
        self._proven: dict[str, tuple[bytes, float]] = {}
        self._trouble = ""

    def close(self) -> None:
        self._hashers.shutdown(cancel_futures=True)

    def users(self) -> dict[str, User]:
        """Return the accounts as they are now. Trouble with their file is logged once."""
        try:
            users = self._accounts.current()
        except SirfError as error:
            if self._trouble != str(error):
                self._trouble = str(error)
                log.warning("nobody can log in: %s", error)
            raise Refusal(503, "The service cannot read its accounts.") from error
        self._trouble = ""
        return users

    async def user_of(self, scope: Scope) -> User:
        """Return the sender of a request, or raise a ``Refusal``."""
        name, password = _credentials(scope)
        client = origin(scope["client"][0] if scope["client"] else "")
        # One login at a time for each client: guesses that are sent together cannot outrun the
        # count of failures, and no client can keep every hasher busy.
        async with self._turns.setdefault(client, asyncio.Lock()):
            if seconds := math.ceil(self._lockout.wait(client, name)):
                reason = f"Too many logins have failed. Try again in {seconds} s."
                raise Refusal(429, reason, {"Retry-After": str(seconds)})
            user = self.users().get(name)
            stored = user.password_hash if user else self._decoy
            if await self._matches(name, stored, password) and user:
                return user
            self._lockout.failed(client, name)
            raise _unauthorized()

    async def _matches(self, name: str, stored: str, password: str) -> bool:
        # The proof covers the stored hash, so a change of password makes it worthless.
        proof = hmac.digest(self._secret, f"{stored}\0{password}".encode(), "sha256")
        known, until = self._proven.get(name, (b"", 0))
        if hmac.compare_digest(known, proof) and time.monotonic() < until:
            return True
        if self._waiting >= _MOST_WAITING:
            raise Refusal(503, "Too many logins are waiting.", {"Retry-After": "1"})
        self._waiting += 1
        try:
            right = await asyncio.wrap_future(
                self._hashers.submit(passwords.matches, stored, password)
            )
        finally:
            self._waiting -= 1
        if right:
            self._proven[name] = (proof, time.monotonic() + _REMEMBERED)
        return right


def _credentials(scope: Scope) -> tuple[str, str]:
    scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
    try:
        pair = base64.b64decode(token.strip(), validate=True)
    except ValueError:
        raise _unauthorized() from None
    if scheme.lower() != "basic" or b":" not in pair:
        raise _unauthorized()
    try:
        text = pair.decode()
    except UnicodeDecodeError:
        text = pair.decode("latin-1")  # as requests and Java send it
    name, _, password = text.partition(":")
    return name, password


def _unauthorized() -> Refusal:
    challenge = {"WWW-Authenticate": 'Basic realm="sirf", charset="UTF-8"'}
    return Refusal(401, "The user name or the password is missing or wrong.", challenge)
