"""The client of ``storlets/sirf_fixity.py``.

Swift answers 200 whether a storlet ran, died, or was never installed. So nothing counts here but
a whole closing record that echoes this call's nonce and covers every byte of the object.
"""

from __future__ import annotations

import hashlib
import os
import re
import threading
from collections.abc import Sequence
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path

import msgspec
from msgspec import Struct

from sirf_core.errors import NotFound, Offline, Refused, Transient, Unreachable, Unsupported
from sirf_core.store import RemoteHash, chunks
from sirf_core.store.remote.parts import Part
from sirf_core.store.retry import retry
from sirf_swift import segments
from sirf_swift.account import NEWEST, Account, NotAllowed, name, size_of
from sirf_swift.transport import Reply

_MODULE = "sirf_fixity"
_FORMAT = "sirf-fixity/1"
_REGISTRATION = {
    "storlet-language": "Python",
    "storlet-interface-version": "1.0",
    "storlet-object-metadata": "no",
    "storlet-main": f"{_MODULE}.Fixity",
}
_ENABLED = "x-account-meta-storlet-enabled"
_DEPLOY = "run sirf storlet deploy"
_NOT_ENABLED = f"storlets are not enabled for this Swift account; {_DEPLOY}"
_NOT_DEPLOYED = f"the fixity storlet is not deployed; {_DEPLOY}"
# A node runs five calls at once, and one that waits its turn soon times out.
_AT_ONCE = 4
_RECORD_LIMIT = 1 << 16


class Status(Struct, frozen=True, kw_only=True):
    """What a probe found."""

    runs: bool
    """The storlet has just hashed a known object correctly."""
    reason: str | None = None
    """Why it does not run, and what to do about it."""
    current: bool = False
    """The deployed code is this release's."""
    agent: str | None = None
    runs_on: str | None = None
    """``object servers``, or the slower ``proxy``."""
    algorithms: tuple[str, ...] = ()


class _Record(Struct, frozen=True):
    format: str
    nonce: str
    agent: str
    available: tuple[str, ...]
    size: int = -1
    digests: dict[str, str] = {}
    error: str | None = None


class _NotRun(Unreachable):
    """Swift sent the object itself."""


class _Garbled(Unreachable):
    """The reply is not the storlet's record."""


class FixityStorlet:
    """Thread-safe. Only ``deploy`` changes anything."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._turns = threading.BoundedSemaphore(_AT_ONCE)
        self._probing = threading.Lock()
        self._status: Status | None = None

    def deploy(self) -> Status:
        account, path = self._account, self._code_path()
        retry(lambda: account.ask("POST", "", {_ENABLED: "True"}))
        deployed = None
        with suppress(NotFound):
            deployed = self._deployed(path)
        # An upload restarts the storlet on every node, under whatever jobs are running.
        if deployed != _source() or not self.probe().runs:
            with suppress(Refused):
                retry(lambda: account.ask("PUT", path.partition("/")[0]))
            segments.SegmentedUpload(account, path, _REGISTRATION).whole(Part.of(_source()))
        return self.probe()

    def probe(self) -> Status:
        try:
            self._status = self._probe()
        except Unsupported as reason:
            self._status = Status(runs=False, reason=str(reason))
        return self._status

    def hash(self, path: str, algorithms: Sequence[str]) -> RemoteHash:
        with self._probing:
            status = self._status or self.probe()
        if not status.runs:
            raise Unsupported(status.reason)
        if lacking := [wanted for wanted in algorithms if wanted not in status.algorithms]:
            raise Unsupported(f"the storlet cannot compute {', '.join(lacking)} on this cluster")
        transferred = 0

        def run(on_proxy: bool) -> _Record:
            nonlocal transferred
            with self._turns, closing(self._call(path, algorithms, on_proxy)) as call:
                try:
                    return call.record()
                finally:
                    transferred += call.reply.received

        def attempt() -> _Record:
            found = self._account.ask("HEAD", path, NEWEST)
            size, dynamic = size_of(found, path), "x-object-manifest" in found.headers
            try:
                try:
                    record = run(on_proxy=dynamic or status.runs_on == "proxy")
                except (_NotRun, _Garbled):
                    # An object server has only a fragment of an erasure-coded object, and only
                    # the cipher text of an encrypted one.
                    record = run(on_proxy=True)
                if record.size != size:
                    raise Transient(
                        f"{name(path)}: the storlet read {record.size:,} of {size:,} bytes"
                    )
            except Transient:
                segments.check(self._account, path)
                raise
            return record

        try:
            record = retry(attempt)
        except Offline:
            raise
        except Unreachable:
            # If the storlet is broken for every object, one more probe spares them these retries.
            self._status = None
            raise
        return RemoteHash(
            size=record.size,
            digests=record.digests,
            transferred=transferred,
            method="storlet",
            agent=record.agent,
        )

    def _probe(self) -> Status:
        """Have the storlet hash its own code: a known object that no reader has to write."""
        path = self._code_path()
        account = retry(self._account.look_at_account)
        enabled = account.headers.get(_ENABLED, "") if account.status < 300 else "true"
        if enabled.lower() not in ("true", "1", "yes", "on", "t", "y"):
            raise Unsupported(_NOT_ENABLED)
        try:
            code = self._deployed(path)
        except NotFound:
            raise Unsupported(_NOT_DEPLOYED) from None
        except (Refused, NotAllowed):
            raise Unsupported(
                f"this user may not read {name(path)}; ask the account's owner for access"
            ) from None
        problem = ""
        for place in ("object servers", "proxy"):
            try:
                record = self._try(path, on_proxy=place == "proxy")
            except _NotRun:
                problem = "this Swift cluster ignores storlet calls; its middleware is absent"
                continue
            except Unreachable as error:
                # An outage is not a verdict on the storlet, and must not be remembered as one.
                self._account.head(path)
                problem = f"the fixity storlet fails: {error}; {_DEPLOY}, or ask the operator"
                continue
            if (record.size, record.digests["sha256"]) == (len(code), _sha256(code)):
                return Status(
                    runs=True,
                    current=code == _source(),
                    agent=record.agent,
                    runs_on=place,
                    algorithms=record.available,
                )
            problem = f"the fixity storlet gave a wrong digest; {_DEPLOY}"
        raise Unsupported(problem)

    def _try(self, path: str, *, on_proxy: bool) -> _Record:
        def once() -> _Record:
            with closing(self._call(path, ["sha256"], on_proxy)) as call:
                return call.record()

        # The first call on a node starts its sandbox, and may outlast Swift's patience.
        for _ in range(2):
            with suppress(Transient):
                return once()
        return once()

    def _call(self, path: str, algorithms: Sequence[str], on_proxy: bool) -> _Call:
        nonce = os.urandom(16).hex()
        headers = {"x-run-storlet": f"{_MODULE}.py"}
        if on_proxy:
            headers["x-storlet-run-on-proxy"] = ""
        query = {"algorithms": ",".join(algorithms), "nonce": nonce}
        reply = self._account.open("GET", path, headers, query=query, accept=(400, 401))
        if reply.status >= 400:
            reply.close()
            # These are the engine's answers only if the same request works without it.
            self._account.head(path)
            raise Unsupported(_NOT_ENABLED if reply.status == 400 else _NOT_DEPLOYED)
        return _Call(reply, name(path), nonce, algorithms)

    def _code_path(self) -> str:
        engine = self._account.info.storlet_handler
        if engine is None or "Stub" in engine.storlet_gateway_class:
            raise Unsupported(
                "this Swift cluster has no Storlets middleware; only its operator can add it"
            )
        return f"{engine.storlet_container}/{_MODULE}.py"

    def _deployed(self, path: str) -> bytes:
        return retry(lambda: self._account.open("GET", path, NEWEST).content())


class _Call:
    """The reply to one call."""

    def __init__(self, reply: Reply, subject: str, nonce: str, algorithms: Sequence[str]) -> None:
        self.reply = reply
        self._subject, self._nonce, self._algorithms = subject, nonce, algorithms

    def record(self) -> _Record:
        if self.reply.headers.get("x-object-meta-sirf-fixity") != self._nonce:
            raise _NotRun(f"{self._subject}: Swift did not run the storlet")
        text = b""
        for piece in chunks(self.reply, _RECORD_LIMIT):
            text = (text + piece).lstrip(b" ")
            if len(text) > _RECORD_LIMIT:
                break
        if not text:
            raise Transient(f"{self._subject}: the storlet ended without a result")
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            record = msgspec.json.decode(text, type=_Record)
            if (record.format, record.nonce) == (_FORMAT, self._nonce):
                if record.error:
                    raise Unreachable(f"{self._subject}: the storlet failed: {record.error}")
                if all(_is_digest(n, record.digests.get(n, "")) for n in self._algorithms):
                    return record
        raise _Garbled(f"{self._subject}: the storlet's reply is garbled")

    def close(self) -> None:
        self.reply.close()


def _is_digest(algorithm: str, text: str) -> bool:
    length = "+"
    with suppress(ValueError):
        length = f"{{{hashlib.new(algorithm, usedforsecurity=False).digest_size * 2}}}"
    return re.fullmatch(f"[0-9a-f]{length}", text) is not None


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _source() -> bytes:
    spec = find_spec(_MODULE)
    if spec is None or spec.origin is None:
        raise Unsupported(f"{_MODULE}.py is missing from this installation; install it again")
    return Path(spec.origin).read_bytes()
