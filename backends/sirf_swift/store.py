"""A store in an OpenStack Swift container."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime

from msgspec.structs import replace

from sirf_core.errors import NotFound, Refused, Transient, Unreachable
from sirf_core.store import (
    CHUNK,
    Capabilities,
    Leftover,
    Medium,
    Readable,
    Reader,
    RemoteHash,
    Space,
    Stat,
    Store,
    check_key,
)
from sirf_core.store.remote.address import Address
from sirf_core.store.remote.parts import Limits, Part, PartSender, Pieces
from sirf_core.store.remote.ranges import open_range
from sirf_core.store.retry import retry
from sirf_swift import segments
from sirf_swift.account import NEWEST, Account, LargeObjects, NotAllowed, etag, name, size_of
from sirf_swift.fixity import FixityStorlet
from sirf_swift.metadata import CONTAINER, OBJECT, from_headers, to_headers
from sirf_swift.transport import Body, Reply

_FORM = "swift://CONTAINER"
_OPTIONS = {"policy": "", "segment_above": "1G", "segment_size": "16M", "streams": "8"}
# A storlet call costs about 35 ms, in which a fast link carries this much.
_STORLET_FROM = 4 << 20
# A POST drops these unless they are sent again.
_KEPT_BY_POST = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "expires",
    "x-delete-at",
    "x-object-manifest",
)


class SwiftStore(Store):
    """Credentials come from the environment as it is when the store is made."""

    account_variables = r"ST_(AUTH|USER|KEY)|OS_[A-Z_]+"

    def __init__(self, location: str, account: Mapping[str, str] | None = None) -> None:
        address = Address(location, _FORM, _OPTIONS)
        if address.path or "/" in address.name:
            raise Refused(f"a SIRF container takes a whole Swift container: write {_FORM}")
        super().__init__(address.location)
        self._container = check_key(address.name)
        self._policy = address.options["policy"]
        if not self._policy.isprintable():
            raise Refused(f"{address.shown}: that is not the name of a storage policy")
        self._segment_above = address.size("segment_above", 0)
        self._segment_size = address.size("segment_size", 1 << 10)
        self.capabilities = Capabilities(
            streams=address.streams(),
            root_metadata=True,
            object_metadata=True,
            remote_hash_from=_STORLET_FROM,
            replicas=3,  # the usual number, since a cluster does not tell its own
        )
        self._account = Account(account)
        self._sender = PartSender(self._segment_size, self.capabilities.streams)
        self.storlet = FixityStorlet(self._account)

    def describe(self) -> Medium:
        headers = self._head_container().headers
        versioned = headers.get("x-versions-enabled", "").lower() == "true" or any(
            headers.get(kind) for kind in ("x-versions-location", "x-history-location")
        )
        self.capabilities = replace(self.capabilities, erases=not versioned)
        quota = headers.get(f"{CONTAINER}quota-bytes", "")
        used = headers.get("x-container-bytes-used", "")
        if not (quota.isdecimal() and used.isdecimal()):
            return Medium(kind="swift")
        space = Space(free=max(int(quota) - int(used), 0), capacity=int(quota))
        return Medium(kind="swift", space=space)

    def create(self) -> None:
        try:
            self._head_container()
        except NotFound:
            headers = {"x-storage-policy": self._policy.strip()} if self._policy else {}
            retry(lambda: self._account.ask("PUT", self._container, headers))

    def put(
        self,
        key: str,
        source: bytes | Readable,
        *,
        size: int | None = None,
        metadata: Mapping[str, str] | None = None,
        atomic: bool = False,
        expect: str | None = None,
    ) -> None:
        path, info = self._path(key), self._account.info
        upload = segments.SegmentedUpload(self._account, path, metadata or {})
        largest = info.swift.max_file_size
        plain = min(self._segment_above, largest) if info.slo else largest
        if isinstance(source, bytes) and len(source) <= plain:
            # Looking for segments here would slow every small put; ``sweep`` finds any.
            upload.whole(Part.of(source))
            return
        # This also renews an expired token, before a stream is spent on finding that out.
        replaced = segments.owned(self._account, path)
        pieces = Pieces(source, size, name(path))
        # Swift can check only bytes whose digest comes first, and no others may replace an object.
        if replaced is None and pieces.size is not None and pieces.size <= plain:
            self._stream(path, pieces, pieces.size, to_headers(metadata or {}, OBJECT, info.swift))
        else:
            slo = info.slo or LargeObjects(max_manifest_segments=1)
            usual, count = max(self._segment_size, slo.min_segment_size), slo.max_manifest_segments
            limits = Limits(usual=usual, largest=largest, count=count, unsplit=plain)
            self._sender.put(upload, pieces, limits)
        # The object is stored. Old segments that stay behind are left to ``sweep``.
        with suppress(Unreachable):
            segments.remove(self._account, replaced or ())

    def _stream(self, path: str, pieces: Pieces, size: int, headers: Mapping[str, str]) -> None:
        digest = hashlib.md5(usedforsecurity=False)

        def hashed() -> Iterator[memoryview]:
            while piece := pieces.take(CHUNK):
                digest.update(piece)
                yield piece

        stored = self._account.put(path, headers, Body(hashed(), size))
        if not pieces.ended or stored != digest.hexdigest():
            raise segments.discard(self._account, path)

    def open(
        self, key: str, *, offset: int = 0, length: int | None = None, fresh: bool = False
    ) -> Reader:
        path = self._path(key)

        def get(span: str | None) -> _Download | None:
            headers = {**(NEWEST if fresh else {}), **({"range": span} if span else {})}
            try:
                reply = self._account.open("GET", path, headers, accept=(416,))
            except Transient:
                segments.check(self._account, path)
                raise
            except NotFound:
                if span:  # which is Ceph's answer for a range that begins in a lost segment
                    segments.check(self._account, path)
                raise
            if reply.status == 416:
                reply.close()
                return None
            return _Download(self._account, path, reply)

        return open_range(get, name(path), offset, length)

    def stat(self, key: str) -> Stat:
        path = self._path(key)
        reply = self._account.head(path)
        modified = None
        with suppress(KeyError, ValueError):
            modified = parsedate_to_datetime(reply.headers["last-modified"]).timestamp()
        return Stat(size=size_of(reply, path), modified=modified, tag=etag(reply))

    def list(self, folder: str = "") -> Iterator[str]:
        return self.list_from(folder, "")

    def list_from(self, folder: str, start: str) -> Iterator[str]:
        query = {"prefix": folder, "delimiter": "/", "marker": start[:-1]}
        with suppress(NotFound):
            for item in self._account.listing(self._container, **query):
                key = item.name or item.subdir
                if key >= start and key not in (folder, segments.FOLDER):
                    yield key

    def delete(self, key: str) -> None:
        path = self._path(key)
        owned = segments.owned(self._account, path)
        # In this order, an interruption leaves debris and not a broken object.
        retry(lambda: self._account.delete(path))
        segments.remove(self._account, owned or ())

    def get_metadata(self, key: str | None) -> dict[str, str]:
        if key is None:
            return from_headers(self._head_container().headers, CONTAINER)
        return from_headers(self._account.head(self._path(key)).headers, OBJECT)

    def set_metadata(self, key: str | None, metadata: Mapping[str, str]) -> None:
        limits = self._account.info.swift
        if key is None:
            path = self._container
            fitting = to_headers(metadata, CONTAINER, limits, self.get_metadata(None))
            # A container's POST merges, so others' items need not be sent again.
            ours = {CONTAINER + item.lower() for item in metadata}
            headers = {header: value for header, value in fitting.items() if header in ours}
        else:
            path = self._path(key)
            found = self._account.head(path).headers
            headers = to_headers(metadata, OBJECT, limits, from_headers(found, OBJECT))
            headers |= {item: found[item] for item in _KEPT_BY_POST if item in found}
        try:
            retry(lambda: self._account.ask("POST", path, headers))
        except (Refused, NotAllowed):
            if key is not None:
                raise
            # Only the account's owner may describe a container, and magic.json says the same.
            message = "%s: this user may not set the container's metadata, so it is left as it is"
            logging.getLogger("sirf").warning(message, name(path))

    def hash(self, key: str, algorithms: Sequence[str]) -> RemoteHash:
        return self.storlet.hash(self._path(key), algorithms)

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        return self.sweep_except(before, ()) if remove else self._orphans(before)

    def sweep_except(self, before: float, keys: Collection[str]) -> Iterator[Leftover]:
        for orphan in self._orphans(before):
            if orphan.of not in keys:
                segments.remove(self._account, [self._path(orphan.name)])
                yield orphan

    def _orphans(self, before: float) -> Iterator[Leftover]:
        with suppress(NotFound):
            yield from segments.orphans(self._account, self._container, before)

    def close(self) -> None:
        self._account.close()

    def _path(self, key: str) -> str:
        return f"{self._container}/{check_key(key)}"

    def _head_container(self) -> Reply:
        return retry(lambda: self._account.container(self._container))


class _Download:
    """An object's body. One that breaks off before its first byte may have lost a segment."""

    def __init__(self, account: Account, path: str, reply: Reply) -> None:
        self._account, self._path, self._reply = account, path, reply
        self.headers = reply.headers

    def read(self, size: int, /) -> bytes:
        try:
            return self._reply.read(size)
        except Transient:
            if segments.is_segmented(self._reply) and not self._reply.received:
                segments.check(self._account, self._path)
            raise

    def close(self) -> None:
        self._reply.close()
