"""CDMI's operations on containers, metadata and values, the same in both dialects."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property

import msgspec

from sirf_cdmi.address import VERSION_2, Address, parent
from sirf_cdmi.discovery import (
    CONTAINER,
    OBJECT,
    Fields,
    Offer,
    Undescribed,
    discover,
    is_json,
    read_fields,
)
from sirf_cdmi.retention import in_force
from sirf_cdmi.transport import Forbidden, Rejected, Reply, Transport, number
from sirf_core.errors import NotFound, Refused, Restoring, Transient, Unreachable
from sirf_core.store.retry import retry, timeout

LONGEST_LISTING = 256 << 20
HASHES = {"SHA256": "sha256", "SHA160": "sha1"}
_PLAIN = {"Content-Type": "application/octet-stream"}
# What a 2.0 server may answer to a PUT of something that exists, where it wants PATCH.
_EXISTS = (400, 405, 409)
_SERVER_MADE = re.compile(r"cdmi_(?:size|[acm]time|[am]count|hash|.*_provided)")
_SLOWEST_TO_SHOW = 15.0


class NotKept(Transient):
    """The server acknowledged a write, and holds something else or nothing."""


class NoContainers(Refused):
    """The server does not let this account make a container there."""


class Client:
    """Thread-safe. A path is percent-encoded, and ends in a slash if it names a container.

    A method tries again by itself unless it says that it tries once.
    """

    def __init__(self, address: Address, account: Mapping[str, str] | None = None) -> None:
        self.address = address
        self.transport = Transport(address.origin, account)
        self.name = self.transport.name
        self._replaces_by_patch = False
        self._lag = 0.0

    @cached_property
    def offer(self) -> Offer:
        return discover(self.transport, self.address)

    @cached_property
    def hash_name(self) -> str | None:
        """The algorithm, as CDMI spells it, of the ``cdmi_hash`` values that we compare."""
        offered = [] if self.address.options.get("hash") == "off" else self.offer.hashes
        return next((name for name in HASHES if name in offered), None)

    def fields(self, path: str, *names: str) -> Fields:
        """Read the named fields. Some servers send all the others too."""
        return retry(lambda: self.fields_once(path, *names))

    def fields_once(self, path: str, *names: str, wait: bool = True) -> Fields:
        media_type = _media_type(path)
        target, headers = path + self.offer.query(*names), self.offer.headers(media_type)
        with self.get(target, headers, wait=wait) as reply:
            if reply.status == 202:
                with suppress(Transient):
                    return {"completionStatus": "Processing"} | read_fields(reply, media_type)
                return {"completionStatus": "Processing"}
            if media_type == OBJECT:
                if reply.status == 200 and not (reply.is_web_page or is_json(reply, OBJECT)):
                    raise Undescribed(
                        f"{reply.subject}: the server sent the value for a description"
                    )
                return read_fields(reply, OBJECT)
            return read_fields(reply, CONTAINER, LONGEST_LISTING)

    def get(self, target: str, headers: Mapping[str, str], *, wait: bool = True) -> Reply:
        """Try a GET once, waiting while the server answers 202."""
        self.offer  # noqa: B018 - a 404 means "absent" only from a server known to speak CDMI
        patience = _Patience()
        while (reply := self.transport.send("GET", target, headers)).status == 202 and wait:
            reply.close()
            if not patience.pause():
                raise Restoring(
                    f"{reply.subject}: the server is still preparing it after {timeout():g} s; "
                    "try again later, or raise SIRF_TIMEOUT"
                )
        return reply

    def has_container(self, path: str) -> bool:
        try:
            found = self.fields(path, "objectType")
        except NotFound:
            return False
        return found.get("objectType") != OBJECT and "value" not in found

    def is_container(self, path: str) -> bool:
        """Whether a name that was meant for a data object is that of a container."""

        def look() -> bool:
            with self.get(f"{path}/?objectType", self.offer.headers(CONTAINER)) as reply:
                return reply.check().media_type.removesuffix("+json") == CONTAINER

        try:
            return retry(look)
        except (NotFound, Rejected, Forbidden):
            return False

    def has_value(self, path: str) -> bool:
        """Whether anything may be stored at ``path``; when in doubt, it is."""

        def look() -> bool:
            with self.get(path, {"Range": "bytes=0-0"}, wait=False) as reply:
                if reply.status not in (400, 409, 416):
                    reply.check()
            return True

        try:
            return retry(look)
        except NotFound:
            return False

    def make_container(self, path: str) -> bool:
        """Make a container and those above it, and return whether it was absent.

        One that exists is never sent a PUT, which on some servers wipes its metadata.
        """

        def make() -> bool:
            if path == self.offer.root or self.has_container(path):
                return False
            self.make_container(parent(path))
            # Making the parents took time, in which another writer may have got here.
            if self.has_container(path):
                return False
            try:
                self._change("PUT", path, "", {})
            except (Rejected, NotFound) as error:
                if self.has_container(path):
                    return False
                raise NoContainers(
                    f"{self.name(path)}: cannot make a container there "
                    f"({getattr(error, 'status', 404)}); ask its operator for one in which this "
                    "account may make others"
                ) from error
            for _ in self.glances(for_a_new_name=True):
                if self.has_container(path):
                    break
            return True

        return retry(make)

    def metadata(self, path: str, prefix: str = "") -> Fields:
        """Return the items that start with ``prefix``, and maybe others, as far as they show."""
        return self.metadata_if_shown(path, prefix) or {}

    def metadata_if_shown(self, path: str, prefix: str = "") -> Fields | None:
        try:
            found = self.fields(path, f"metadata:{prefix}" if prefix else "metadata")
        except Undescribed:
            # This server sends an object's whole value with its metadata, or in place of it.
            return None
        return items if isinstance(items := found.get("metadata"), dict) else None

    def update_metadata(self, path: str, items: Fields, present: Fields) -> None:
        """Set ``items``. All else that a client may set goes along, access rules included, since
        some servers replace the whole at every update."""
        kept = settable(present)
        query = self.offer.query(*(f"metadata:{name}" for name in items))
        method = "PATCH" if self.offer.version == VERSION_2 else "PUT"

        def update() -> None:
            with self._explaining_conflicts(path):
                self._change(method, path, query, {"metadata": {**kept, **items}})

        retry(update)

    def ask_for_hashes(self, container: str) -> None:
        """Ask for a ``cdmi_hash`` of all that is put in a container. A server may decline."""
        if self.hash_name:
            with suppress(Rejected, Forbidden):
                if (present := self.metadata_if_shown(container)) is not None:
                    self.update_metadata(container, {"cdmi_value_hash": self.hash_name}, present)

    def server_hash(self, path: str) -> str | None:
        """Return the server's own ``hash_name`` digest of a value, if it has one."""
        # The right to read a value is not the right to read its metadata.
        with suppress(Rejected, Forbidden):
            return self.hash_in(self.metadata(path, "cdmi_")) if self.hash_name else None
        return None

    def hash_in(self, metadata: Fields) -> str | None:
        digest = metadata.get("cdmi_hash")
        used = str(metadata.get("cdmi_value_hash_provided")).upper()
        return str(digest).lower() if digest and used == self.hash_name else None

    def put_value(self, path: str, body: bytes | Iterable[bytes], *, exists: bool = False) -> None:
        """Try once to store a value by plain HTTP. ``exists`` is a hint that may be wrong."""
        with self._explaining_conflicts(path):
            if exists and self._replaces_by_patch:
                with suppress(NotFound):
                    return self._write("PATCH", path, "", _PLAIN, body)
            try:
                return self._write("PUT", path, "", _PLAIN, body)
            except Rejected as error:
                may_patch = self.offer.version == VERSION_2 and error.status in _EXISTS
                if not (may_patch and self.has_value(path)):
                    raise
            self._write("PATCH", path, "", _PLAIN, body)
            self._replaces_by_patch = True
        return None

    def delete(self, path: str) -> None:
        """Remove a data object, or a container with all that it holds. Absence is no error."""

        def remove() -> None:
            headers = self.offer.headers("*/*")
            with (
                self._explaining_conflicts(path),
                self.transport.send("DELETE", path, headers) as reply,
            ):
                _acknowledged(reply)

        with suppress(NotFound):
            retry(remove)

    @contextmanager
    def _explaining_conflicts(self, path: str) -> Iterator[None]:
        try:
            yield
        except Rejected as error:
            if error.status != 409:
                raise
            metadata: Fields = {}
            with suppress(NotFound, Refused):
                metadata = self.metadata(path, "cdmi_")
            if protection := in_force(metadata):
                raise Forbidden(f"{self.name(path)}: the server has it {protection}") from error
            raise Transient(
                f"{self.name(path)}: the server reports a conflict (409), such as a lock, another "
                "writer, or a name that is taken"
            ) from error

    def glances(self, *, for_a_new_name: bool = False) -> Iterator[None]:
        """Yield until a change should be visible, allowing for how slow this server has been."""
        start, pause = time.monotonic(), 0.05
        longest = _SLOWEST_TO_SHOW if for_a_new_name else max(1.5, 3 * self._lag)
        longest = min(longest, max(timeout(), 1.5))
        try:
            yield
            while time.monotonic() - start < longest:
                time.sleep(pause)
                pause = min(2 * pause, 1)
                yield
        except GeneratorExit:  # it has shown
            if for_a_new_name and pause > 0.05:
                self._lag = max(self._lag, time.monotonic() - start)
            raise

    def _change(self, method: str, path: str, query: str, fields: Fields) -> None:
        headers = self.offer.headers(_media_type(path)) | {"Content-Type": _media_type(path)}
        self._write(method, path, query, headers, msgspec.json.encode(fields))

    def _write(
        self,
        method: str,
        path: str,
        query: str,
        headers: Mapping[str, str],
        body: bytes | Iterable[bytes],
    ) -> None:
        with self.transport.send(method, path + query, headers, body) as reply:
            _acknowledged(reply)
        if reply.status == 202:
            self._await_completion(path)

    def _await_completion(self, path: str) -> None:
        patience, progress = _Patience(), 0
        names = ("completionStatus", "percentComplete")
        while patience.pause():
            try:
                found = retry(lambda: self.fields_once(path, *names, wait=False))
            except NotFound:
                continue
            status = str(found.get("completionStatus", "Complete"))
            if status == "Complete":
                return
            if status.startswith("Error"):
                raise NotKept(f"{self.name(path)}: the server accepted it, then failed to store it")
            if progress < (percent := number(found.get("percentComplete")) or 0) <= 100:
                patience, progress = _Patience(), percent
        raise Unreachable(
            f"{self.name(path)}: the server accepted it, but made no progress for {timeout():g} s; "
            "try again later, or raise SIRF_TIMEOUT"
        )


class _Patience:
    """Growing pauses that add up to the time a server may stay silent."""

    def __init__(self) -> None:
        self._end, self._pause = time.monotonic() + (timeout() or math.inf), 0.01

    def pause(self) -> bool:
        time.sleep(self._pause)
        self._pause = min(2 * self._pause, 2)
        return time.monotonic() < self._end


def settable(metadata: Fields) -> Fields:
    return {name: value for name, value in metadata.items() if not _SERVER_MADE.fullmatch(name)}


def modified(metadata: Fields) -> float | None:
    with suppress(ValueError, OverflowError):
        when = datetime.fromisoformat(str(metadata.get("cdmi_mtime")))
        return when.replace(tzinfo=when.tzinfo or UTC).timestamp()
    return None


def _media_type(path: str) -> str:
    return CONTAINER if path.endswith("/") else OBJECT


def _acknowledged(reply: Reply) -> None:
    if reply.check().status == 200 and reply.is_web_page:
        raise reply.unexpected("an acknowledgement")
