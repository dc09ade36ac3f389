"""Static large objects: a manifest under the object's key, and segments in the same container.

A segment is named ``.sirf-segments/KEY/UPLOAD/NUMBER``. Each upload has a name of its own, so
that replacing an object never touches segments that a manifest still needs.

Ceph does not give a manifest back, so the object's metadata names its upload too. Where neither
can be read, every segment under the key may be the data.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import groupby
from typing import TypeVar

import msgspec
from msgspec import Struct

from sirf_core.errors import Damaged, NotFound, Offline, Refused, Transient, Unreachable
from sirf_core.store import Leftover, check_key, chunks
from sirf_core.store.remote.parts import Part
from sirf_core.store.retry import retry
from sirf_swift.account import NEWEST, Account, ServerError, Unprocessable, etag, name
from sirf_swift.metadata import OBJECT, to_headers
from sirf_swift.transport import Body, Reply

T = TypeVar("T")

FOLDER = ".sirf-segments/"

_AT_ONCE = 4
_LONGEST = 64 << 20
_UPLOAD = "sirf-segments"
_UPLOAD_COUNT_AND_ETAG = re.compile("([0-9a-f]{16})-([1-9][0-9]{0,5})-([0-9a-f]{32})")
_MANIFEST = {"multipart-manifest": "get"}
_OURS = re.compile(rf"{re.escape(FOLDER)}(.+)/[0-9a-f]{{16}}/[0-9]{{6}}", re.DOTALL)


class Segment(Struct, frozen=True):
    path: str
    """``CONTAINER/OBJECT``."""
    md5: str = ""


class _Listed(Struct):
    """A line of a manifest, in Swift's words or in Ceph's."""

    name: str = ""
    hash: str = ""
    path: str = ""
    etag: str = ""
    data: str = ""


def is_segmented(reply: Reply) -> bool:
    return reply.headers.get("x-static-large-object", "").lower() == "true"


def manifest(account: Account, path: str, head: Reply | None = None) -> list[Segment] | None:
    """Try once for an object's segments; None if they cannot be told. Other kinds have none."""
    head = head or _head_if_large(account, path)
    if head is None:
        return []
    reply = account.open("GET", path, NEWEST, query=_MANIFEST)
    with closing(reply), suppress(msgspec.DecodeError, UnicodeError, RecursionError):
        # Without this header the body is the object itself, however long.
        body = reply.content() if is_segmented(reply) and (reply.length or 0) <= _LONGEST else b""
        lines = msgspec.json.decode(body, type=list[_Listed])
        if lines and all(line.name or line.path or line.data for line in lines):
            named = (line for line in lines if not line.data)
            return [Segment((x.name or x.path).removeprefix("/"), x.hash or x.etag) for x in named]
    if match := _upload(head):
        folder = _folder_of(path) + match[1]
        return [Segment(f"{folder}/{number:06}") for number in range(1, int(match[2]) + 1)]
    return None


def _head_if_large(account: Account, path: str) -> Reply | None:
    """Return an object's headers, unless they show that it has no segments."""
    try:
        head = account.ask("HEAD", path, NEWEST)
    except (NotFound, ServerError):
        # That is Ceph's answer if the first segment is bad, though the manifest is still there.
        with closing(account.open("HEAD", path, NEWEST, query=_MANIFEST)) as head:
            return head
    return head if is_segmented(head) or _upload(head) else None


def _upload(head: Reply) -> re.Match[str] | None:
    return _UPLOAD_COUNT_AND_ETAG.fullmatch(head.headers.get(OBJECT + _UPLOAD, ""))


def _folder_of(path: str) -> str:
    container, _, key = path.partition("/")
    return f"{container}/{FOLDER}{key}/"


def owned(account: Account, path: str) -> list[str] | None:
    """Return the paths of the segments that go with an object, or None if there is no object.

    Others' segments may be shared, and those that cannot be told are left to ``orphans``.
    """
    try:
        found = retry(lambda: manifest(account, path))
    except NotFound:
        return None
    return [check_key(s.path) for s in found or () if s.path.startswith(_folder_of(path))]


def remove(account: Account, paths: Iterable[str]) -> None:
    _each(lambda path: retry(lambda: account.delete(path)), paths)


def check(account: Account, path: str) -> None:
    """Try once to explain a read that fell short: raise ``Damaged`` for a lost segment."""
    if (head := _head_if_large(account, path)) is None:
        return
    segments = manifest(account, path, head) or []

    def look_at(segment: Segment) -> str | None:
        with suppress(NotFound):
            return etag(account.ask("HEAD", check_key(segment.path), NEWEST))
        return None

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        found = list(pool.map(look_at, segments))
    faults = [
        f"its segment {segment.path} {'is lost' if md5 is None else 'was replaced'}"
        for segment, md5 in zip(segments, found, strict=True)
        if md5 is None or segment.md5 not in ("", md5)
    ]
    is_bare = bool(segments) and not segments[0].md5
    if is_bare and (upload := _upload(head)) and _joined(filter(None, found)) != upload[3]:
        faults.append("one of its segments was replaced")
    if faults and (manifest(account, path) or []) != segments:
        raise Transient(f"{name(path)} was replaced while it was being read")
    if faults:
        raise Damaged(f"{name(path)}: {faults[0]}")


def _joined(md5s: Iterable[str]) -> str:
    """Return the ETag of a large object with these segments."""
    return hashlib.md5("".join(md5s).encode(), usedforsecurity=False).hexdigest()


def orphans(account: Account, container: str, before: float) -> Iterator[Leftover]:
    """Yield our segments that no manifest names, of uploads that have been idle since then."""
    listing = (x for x in account.listing(container, prefix=FOLDER) if _OURS.fullmatch(x.name))
    for upload, group in groupby(listing, lambda item: item.name.rpartition("/")[0]):
        found = list(group)
        if max(item.modified for item in found) < before:
            key = upload.removeprefix(FOLDER).rpartition("/")[0]
            needed = _needed(account, container, key)
            for item in found if needed is not None else ():
                if f"{container}/{item.name}" not in (needed or ()):
                    yield Leftover(name=item.name, size=item.bytes, modified=item.modified, of=key)


def _needed(account: Account, container: str, key: str) -> set[str] | None:
    """Return the segments that a key's object has, or None if that is in doubt."""
    try:
        path = f"{container}/{check_key(key)}"
        found = retry(lambda: manifest(account, path))
    except (Refused, Offline):
        return None
    except NotFound:
        # Swift still lists a manifest that it has lost, and then the segments are the data.
        first = next(account.listing(container, prefix=key, limit="1"), None)
        return None if first and first.name == key else set()
    return None if found is None else {segment.path for segment in found}


class SegmentedUpload:
    """One put of data that can be resent, as one object or as segments and a manifest."""

    def __init__(self, account: Account, path: str, metadata: Mapping[str, str]) -> None:
        self._account, self._path, self._metadata = account, path, metadata
        self._folder = ""
        self._sent: dict[int, tuple[str, int]] = {}
        self._finishing = False

    def whole(self, part: Part) -> None:
        self._put(self._path, part, self._headers({}))

    def begin(self) -> None:
        self._folder = _folder_of(self._path) + os.urandom(8).hex()

    def send(self, part: Part) -> None:
        self._sent[part.number] = part.md5, part.size
        self._put(self._segment(part.number), part, {})

    def finish(self) -> None:
        self._finishing = True
        sent = sorted(self._sent.items())
        body = msgspec.json.encode(
            [{"path": self._segment(n), "etag": md5, "size_bytes": size} for n, (md5, size) in sent]
        )
        joined = _joined(md5 for _, (md5, _) in sent)
        upload = self._folder.rpartition("/")[2]
        headers = self._headers({_UPLOAD: f"{upload}-{len(sent)}-{joined}"})
        retry(lambda: self._put_manifest(headers, body, joined))

    def _put_manifest(self, headers: Mapping[str, str], body: bytes, joined: str) -> None:
        """A cluster without large objects would store the list itself, but for the ETag.

        Ceph refuses any ETag. So a trial under another name tells the two apart.
        """
        account, query = self._account, {"multipart-manifest": "put"}
        if account.takes_manifest_etags:
            with suppress(Unprocessable):
                account.put(self._path, {**headers, "etag": joined}, body, query)
                return
            tried = account.put(self._segment(0), {}, body, query)
            account.delete(self._segment(0))
            if tried != joined:
                raise Unreachable(f"{name(self._path)}: this cluster cannot store large objects")
            account.takes_manifest_etags = False
        if account.put(self._path, headers, body, query) != joined:
            raise Transient(f"{name(self._path)}: its manifest was changed on its way to Swift")

    def _headers(self, first: Mapping[str, str]) -> dict[str, str]:
        return to_headers({**first, **self._metadata}, OBJECT, self._account.info.swift)

    def abort(self) -> None:
        # A manifest whose reply was lost may be in place. Its segments are left to ``orphans``.
        if not self._finishing:
            _each(self._account.delete, map(self._segment, self._sent))

    def _segment(self, number: int) -> str:
        return f"{self._folder}/{number:06}"

    def _put(self, path: str, part: Part, headers: Mapping[str, str]) -> None:
        def body() -> Body:
            return Body(chunks(part.rewound()), part.size)

        def attempt() -> None:
            if self._account.put(path, {**headers, "etag": part.md5}, body) != part.md5:
                raise discard(self._account, path)

        retry(attempt)


def discard(account: Account, path: str) -> Transient:
    """Remove an object that Swift stored with another ETag than ours, and return the error."""
    with suppress(Transient):
        account.delete(path)
    return Transient(f"{name(path)} was changed on its way to Swift")


def _each(action: Callable[[T], None], items: Iterable[T]) -> None:
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for _ in pool.map(action, items):
            pass
