"""Requests to one Swift account, and what their answers mean."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cached_property
from urllib.parse import quote, urlencode

from msgspec import Struct

from sirf_core.errors import Full, NotFound, Refused, Restoring, SirfError, Transient, Unreachable
from sirf_core.store.retry import retry, timeout
from sirf_core.units import count
from sirf_swift.auth import Login
from sirf_swift.transport import Body, Reply, Transport, is_passing

_OF_THIS_MACHINE = ("OS_CACERT", "OS_CLIENT_CONFIG_FILE", "OS_CLIENT_SECURE_FILE")
NEWEST = {"x-newest": "true"}


_OFFLINE_FROM = 15 * 60
"""A pause of so many seconds is no throttling, but the time that an archive takes to unseal."""


class Unprocessable(Transient):
    """The bytes do not match the ETag that came with them."""


class ServerError(Transient):
    """The status 500."""


class NotAllowed(Unreachable):
    """A token that was issued just now is turned away, as under a credential's access rules."""


class Constraints(Struct, frozen=True):
    max_file_size: int = 5 * 2**30 + 2
    max_meta_count: int = 90
    max_meta_name_length: int = 128
    max_meta_value_length: int = 256
    max_meta_overall_size: int = 4096


class LargeObjects(Struct, frozen=True):
    max_manifest_segments: int = 1000
    min_segment_size: int = 1


class Engine(Struct, frozen=True):
    storlet_container: str = "storlet"
    storlet_gateway_class: str = ""


class Info(Struct, frozen=True):
    """What a cluster's ``/info`` says that it has."""

    swift: Constraints = Constraints()
    slo: LargeObjects | None = None
    storlet_handler: Engine | None = None


class Listed(Struct, frozen=True):
    name: str = ""
    subdir: str = ""
    bytes: int = 0
    last_modified: datetime | None = None

    @property
    def modified(self) -> float:
        when = self.last_modified or datetime.now(UTC)
        return when.replace(tzinfo=when.tzinfo or UTC).timestamp()


class Account:
    """Thread-safe. A path is ``CONTAINER/OBJECT``, ``CONTAINER``, or empty for the account."""

    def __init__(self, own: Mapping[str, str] | None = None) -> None:
        """``own`` are the variables of a login that owes nothing to the environment's."""
        env: Mapping[str, str] = os.environ
        if own:
            env = {**{name: env[name] for name in _OF_THIS_MACHINE if name in env}, **own}
        self._transport = Transport(env)
        self._login = Login(env, self._transport)
        self.takes_manifest_etags = True

    def open(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        *,
        query: Mapping[str, str] | None = None,
        body: bytes | Body | Callable[[], Body] | None = None,
        accept: Collection[int] = (),
    ) -> Reply:
        """Try once, and once more with a new token unless ``body`` is a ``Body``, now spent.

        Return a reply, for the caller to close, that is a success or has a status in ``accept``.
        """
        subject = name(path)
        tail = (f"/{quote(path)}" if path else "") + (f"?{urlencode(query)}" if query else "")
        ticket = self._login.ticket()
        for renewed in (False, True):
            sent = {**(headers or {}), "x-auth-token": ticket.token}
            data = body() if callable(body) else body
            reply = self._transport.send(method, ticket.url + tail, subject, sent, data)
            if reply.status != 401 or renewed:
                break
            reply.close()
            ticket = self._login.ticket(stale=ticket)
            if isinstance(body, Body):
                raise Transient(f"{subject}: the token expired")
        answered = reply.status < 300 or reply.status in accept
        if (answered or reply.status == 404) and not _is_swifts(reply):
            reply.close()
            raise Transient(f"{subject}: something other than Swift answered ({reply.reason})")
        if answered:
            return reply
        with closing(reply):
            is_read = method == "GET" and "/" in path
            if is_read and reply.status == 429 and _pause(reply) >= _OFFLINE_FROM:
                raise Restoring(f"{subject} is offline for about {_hours(_pause(reply))} more")
            if method == "HEAD" and reply.status in (400, 412) and path and "/" not in path:
                self.open("GET", path, query={"limit": "1"}).close()  # whose answer has a reason
            raise _error(reply, subject)

    def ask(self, method: str, path: str, headers: Mapping[str, str] | None = None) -> Reply:
        """Like ``open``, for a reply whose body does not matter."""
        with closing(self.open(method, path, headers)) as reply:
            return reply

    def head(self, path: str) -> Reply:
        """Return the headers of the newest replica, with retries."""
        return retry(lambda: self.ask("HEAD", path, NEWEST))

    def put(
        self,
        path: str,
        headers: Mapping[str, str],
        body: bytes | Body | Callable[[], Body],
        query: Mapping[str, str] | None = None,
    ) -> str:
        """Try once to store an object, and return its ETag."""
        reply = self.open("PUT", path, headers, query=query, body=body, accept=(404,))
        reply.close()
        if reply.status == 404:
            self.container(path.partition("/")[0])
            raise Transient(f"{name(path)}: Swift could not find its container")
        return etag(reply)

    def delete(self, path: str) -> None:
        """Try once to remove an object. An absent one is no error."""
        with suppress(NotFound):
            self.ask("DELETE", path)

    def container(self, container: str) -> Reply:
        """Try once for a container's headers. ``NotFound`` means that it is really absent."""
        try:
            return self.ask("HEAD", container, NEWEST)
        except NotFound:
            # Swift says 404 for every container while it cannot reach the account's servers.
            self.look_at_account()
            return self.ask("HEAD", container, NEWEST)

    def look_at_account(self) -> Reply:
        """Try once. Only its owner may, and not with a credential that is limited to some paths."""
        with closing(self.open("HEAD", "", NEWEST, accept=(401, 403, 404))) as reply:
            return reply

    def listing(self, container: str, **query: str) -> Iterator[Listed]:
        """Yield entries in order. Only an empty page ends it: some servers send short ones."""

        def page(marker: str) -> list[Listed]:
            asked = {**query, "format": "json", "marker": marker}
            try:
                reply = self.open("GET", container, NEWEST, query=asked)
            except NotFound as error:
                if marker == query.get("marker", ""):  # later, it must not pass for the end
                    self.container(container)
                raise Transient(f"{name(container)}: Swift could not list it") from error
            with closing(reply):
                return [] if reply.status == 204 else reply.json(list[Listed])

        marker = query.get("marker", "")
        while found := retry(lambda: page(marker)):  # noqa: B023
            previous, marker = marker, found[-1].name or found[-1].subdir
            if marker == previous:
                raise Unreachable(f"{name(container)}: the server repeats a page of the listing")
            yield from found

    @cached_property
    def info(self) -> Info:
        def fetch() -> Info:
            root = re.sub(r"/v\d[\d.]*(/[^/]*)?$", "", self._login.ticket().url)
            with closing(self._transport.send("GET", f"{root}/info", "Swift", {})) as reply:
                if reply.status == 200:
                    return reply.json(Info)
                if is_passing(reply.status):
                    raise _error(reply, f"{root}/info")
            # A cluster may keep this to itself. Then only trying tells what it has.
            return Info(slo=LargeObjects(), storlet_handler=Engine())

        return retry(fetch)

    def close(self) -> None:
        self._transport.close()


def name(path: str) -> str:
    """Return a path as messages give it."""
    return f"swift://{path}" if path else "the Swift account"


def etag(reply: Reply) -> str:
    return reply.headers.get("etag", "").strip('"').lower()


def size_of(reply: Reply, path: str) -> int:
    if reply.length is None:
        raise Unreachable(f"{name(path)}: Swift did not give its size")
    return reply.length


def _is_swifts(reply: Reply) -> bool:
    """Tell Swift's answers from those of a gateway or a login page in front of it."""
    return "x-trans-id" in reply.headers or "x-openstack-request-id" in reply.headers


def _pause(reply: Reply) -> float:
    """Return the seconds after which a server that is turning a request away wants it again."""
    text = reply.headers.get("retry-after", "") if reply.status in (429, 498, 503) else ""
    with suppress(ValueError, OverflowError):
        return max(0, parsedate_to_datetime(text).timestamp() - time.time())
    return min(int(text), 10**9) if text.isdecimal() and len(text) < 20 else 0


def _hours(seconds: float) -> str:
    return count(max(1, round(seconds / 3600)), "hour")


def _error(reply: Reply, subject: str) -> SirfError:
    said = f"{subject}: Swift answered {reply.reason}"
    if reply.status == 404:
        return NotFound(f"{subject} does not exist")
    if reply.status == 401:
        return NotAllowed(
            f"{said} to a new token; check the account, its storage address, and any access rules "
            "of the credential"
        )
    if reply.status == 403:
        return Refused(f"{said}; ask the account's owner for access")
    if reply.status in (413, 507):
        return Full(f"{said}: the quota or the disks are full; make room and run the command again")
    if reply.status < 400:
        return Unreachable(f"{said}, and redirects are not followed; check the server's address")
    # 409 is how Swift reports two writes that crossed, and a large object that it cannot serve.
    if is_passing(reply.status) or reply.status == 409:
        if (pause := _pause(reply)) >= _OFFLINE_FROM:
            return Unreachable(f"{said}, and asks for a pause of about {_hours(pause)}")
        time.sleep(min(pause, timeout()))
        return {422: Unprocessable, 500: ServerError}.get(reply.status, Transient)(said)
    detail = ""
    with suppress(Unreachable):
        detail = " ".join(re.sub("<[^>]*>", " ", reply.read(300).decode(errors="replace")).split())
    if "InvalidBucketName" in detail:
        detail = "the container's name is not allowed; Ceph wants at least three characters"
    kind = Refused if reply.status in (400, 412) else Unreachable
    return kind(f"{said} ({detail})" if detail else said)
