"""Reads a large object over HTTP as several ranges at once, in bounded memory."""

from __future__ import annotations

import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

from sirf_core.errors import Unreachable
from sirf_core.store import Reader
from sirf_core.store.remote.ranges import Get, RemoteObject
from sirf_core.streams import PieceReader, Readable, chunks

RANGE = 8 << 20


class RangeFetcher:
    """All readers share ``streams`` ranges' worth of memory. One that gets none reads alone."""

    def __init__(self, streams: int) -> None:
        self._streams = streams
        self.places = threading.Semaphore(streams)
        self.pool = ThreadPoolExecutor(streams)

    def open(self, get: Get, subject: str, offset: int, length: int | None) -> Reader:
        source = RemoteObject(get, subject)
        if self._streams == 1 or (length is not None and length <= RANGE):
            return source.open(offset, length)
        return _Ranges(self, source, offset, length)

    def close(self) -> None:
        """End the threads. It can still be used afterwards."""
        pool, self.pool = self.pool, ThreadPoolExecutor(self._streams)
        pool.shutdown(wait=False)


class _Ranges:
    def __init__(
        self, fetcher: RangeFetcher, source: RemoteObject, offset: int, length: int | None
    ) -> None:
        self._fetcher, self._source = fetcher, source
        self._ahead: deque[Future[list[bytes]]] = deque()
        self._holds_a_place = False
        self._live: Reader | None = source.open(offset, RANGE)
        self._current: Readable = self._live
        self._at, self._planned = offset, offset + RANGE
        self._current_end = self._planned
        if source.size is None:  # it is empty, or the server does not do ranges
            self._planned = self._end = offset
            self._replace_with(source.open(offset, length))
        else:
            self._end = source.size if length is None else min(source.size, offset + length)

    def read(self, size: int, /) -> bytes:
        self._fetch_ahead()
        data = self._current.read(size)
        if not data and size and self._at < self._end:
            if self._at != self._current_end:
                raise Unreachable(f"{self._source.subject}: a range of it came too short")
            self._next_range()
            return self.read(size)
        self._at += len(data)
        return data

    def _fetch_ahead(self) -> None:
        while self._planned < self._end and self._fetcher.places.acquire(blocking=False):
            self._ahead.append(self._fetcher.pool.submit(self._fetch, *self._plan()))

    def _plan(self) -> tuple[int, int]:
        start, self._planned = self._planned, min(self._planned + RANGE, self._end)
        return start, self._planned - start

    def _fetch(self, offset: int, length: int) -> list[bytes]:
        with closing(self._source.open(offset, length)) as reader:
            return list(chunks(reader))

    def _next_range(self) -> None:
        self._replace_with(None)
        if self._ahead:
            self._current = PieceReader(self._ahead[0].result())
            self._ahead.popleft()
            self._holds_a_place = True
        else:
            self._replace_with(self._source.open(*self._plan()))
        self._current_end = min(self._at + RANGE, self._end)

    def _replace_with(self, live: Reader | None) -> None:
        if self._live:
            self._live.close()
        if self._holds_a_place:
            self._fetcher.places.release()
        self._live, self._current, self._holds_a_place = live, live or PieceReader(()), False

    def close(self) -> None:
        self._replace_with(None)
        self._planned = self._end = self._at
        while self._ahead:
            future = self._ahead.pop()
            future.cancel()
            future.add_done_callback(lambda _: self._fetcher.places.release())
