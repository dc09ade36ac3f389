"""Static large objects: a manifest under the object's key, and segments in the same container.

A segment is named ``.sirf-segments/KEY/UPLOAD/NUMBER``. Each upload has a name of its own, so
that replacing an object never touches segments that a manifest still needs.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import groupby
from typing import TypeVar

import msgspec
from msgspec import Struct

from sirf_core.errors import Damaged, NotFound, Refused, Transient
from sirf_core.store import Leftover, check_key, chunks
from sirf_core.store.remote.parts import Part
from sirf_core.store.retry import retry
from sirf_swift.account import NEWEST, Account, etag, name
from sirf_swift.transport import Body, Reply

T = TypeVar("T")

FOLDER = ".sirf-segments/"

_AT_ONCE = 4


class Segment(Struct, frozen=True):
    name: str = ""
    """``/CONTAINER/OBJECT``, or empty for data that the manifest itself holds."""
    hash: str = ""


def is_segmented(reply: Reply) -> bool:
    return reply.headers.get("x-static-large-object", "").lower() == "true"


def manifest(account: Account, path: str) -> list[Segment]:
    """Try once for an object's segments. An object of another kind has none."""
    if not is_segmented(account.ask("HEAD", path, NEWEST)):
        return []
    reply = account.open("GET", path, NEWEST, query={"multipart-manifest": "get"})
    if not is_segmented(reply):
        reply.close()
        return []
    return [segment for segment in reply.json(list[Segment]) if segment.name]


def owned(account: Account, path: str) -> list[str]:
    """Return the paths of the segments that go with an object. Others' segments may be shared."""
    container, _, key = path.partition("/")
    try:
        found = retry(lambda: manifest(account, path))
    except NotFound:
        return []
    ours = f"/{container}/{FOLDER}{key}/"
    return [check_key(segment.name[1:]) for segment in found if segment.name.startswith(ours)]


def remove(account: Account, paths: Iterable[str]) -> None:
    _each(lambda path: retry(lambda: account.delete(path)), paths)


def check(account: Account, path: str) -> None:
    """Try once to explain a read that fell short: raise ``Damaged`` for a lost segment."""
    segments = manifest(account, path)

    def check_one(segment: Segment) -> None:
        where = check_key(segment.name[1:])
        try:
            if etag(account.ask("HEAD", where, NEWEST)) == segment.hash:
                return
            fate = "was replaced"
        except NotFound:
            fate = "is lost"
        if manifest(account, path) != segments:
            raise Transient(f"{name(path)} was replaced while it was being read")
        raise Damaged(f"{name(path)}: its segment {where} {fate}")

    _each(check_one, segments)


def orphans(account: Account, container: str, before: float) -> Iterator[Leftover]:
    """Yield the segments that no manifest names, of uploads that have been idle since then."""
    listing = account.listing(container, prefix=FOLDER)
    for upload, group in groupby(listing, lambda item: item.name.rpartition("/")[0]):
        found = list(group)
        key = upload.removeprefix(FOLDER).rpartition("/")[0]
        if max(item.modified for item in found) >= before:
            continue
        try:
            path = f"{container}/{check_key(key)}"
            needed = {segment.name for segment in retry(lambda: manifest(account, path))}  # noqa: B023
        except Refused:
            continue
        except NotFound:
            # Swift still lists a manifest that it has lost, and then the segments are the data.
            first = next(account.listing(container, prefix=key, limit="1"), None)
            if first and first.name == key:
                continue
            needed = set()
        for item in found:
            if f"/{container}/{item.name}" not in needed:
                yield Leftover(name=item.name, size=item.bytes, modified=item.modified)


class SegmentedUpload:
    """One put of data that can be resent, as one object or as segments and a manifest."""

    def __init__(self, account: Account, path: str, headers: Mapping[str, str]) -> None:
        self._account, self._path, self._headers = account, path, headers
        self._folder = ""
        self._sent: dict[int, tuple[str, int]] = {}
        self._finishing = False

    def whole(self, part: Part) -> None:
        self._put(self._path, part, self._headers)

    def begin(self) -> None:
        container, _, key = self._path.partition("/")
        self._folder = f"{container}/{FOLDER}{key}/{os.urandom(8).hex()}"

    def send(self, part: Part) -> None:
        self._sent[part.number] = part.md5, part.size
        self._put(self._segment(part.number), part, {})

    def finish(self) -> None:
        self._finishing = True
        sent = sorted(self._sent.items())
        body = msgspec.json.encode(
            [{"path": self._segment(n), "etag": md5, "size_bytes": size} for n, (md5, size) in sent]
        )
        joined = "".join(md5 for _, (md5, _) in sent).encode()
        # A cluster without large objects would store the list itself, but for this ETag.
        headers = {**self._headers, "etag": hashlib.md5(joined, usedforsecurity=False).hexdigest()}
        retry(lambda: self._account.put(self._path, headers, body, {"multipart-manifest": "put"}))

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
