import io
import threading
from contextlib import closing

import pytest

from sirf_core.errors import Unreachable
from sirf_core.store import chunks
from sirf_core.store.remote import parallel
from tests.boxes import noise


@pytest.fixture(autouse=True)
def small_ranges(monkeypatch):
    monkeypatch.setattr(parallel, "RANGE", 100)


class Server:
    def __init__(self, size, *, ranges=True):
        self.data, self.ranges, self.tag, self.sent = noise(size), ranges, "1", []

    def get(self, span):
        first, last = span[6:].split("-") if span and self.ranges else ("0", "")
        if span and self.ranges and int(first) >= len(self.data):
            return None
        body = Body(self.data[int(first) : int(last) + 1 if last else None])
        body.headers = {"etag": self.tag}
        if span and self.ranges:
            body.headers["content-range"] = f"bytes {first}-0/{len(self.data)}"
        self.sent.append(len(body.getvalue()))
        return body


class Body(io.BytesIO):
    headers: dict


def read(fetcher, get, offset=0, length=None):
    with closing(fetcher.open(get, "it", offset, length)) as reader:
        return b"".join(chunks(reader, 37))


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("size", [0, 1, 99, 100, 101, 200, 1234])
def test_any_range_comes_whole_and_no_byte_twice(size, ranges):
    with closing(parallel.RangeFetcher(3)) as fetcher:
        for offset, length in [
            (0, None),
            (0, 200),
            (1, None),
            (50, 101),
            (100, 5000),
            (2000, None),
        ]:
            server = Server(size, ranges=ranges)
            wanted = server.data[offset:][:length]
            assert read(fetcher, server.get, offset, length) == wanted
            assert not ranges or sum(server.sent) == len(wanted)


def test_ranges_are_fetched_at_once_also_after_readers_gave_up():
    server, all_three = Server(400), threading.Barrier(3, timeout=30)

    def get(span):
        if not span.startswith("bytes=0-"):
            all_three.wait()
        return server.get(span)

    with closing(parallel.RangeFetcher(3)) as fetcher:
        for _ in range(5):
            with closing(fetcher.open(server.get, "it", 0, None)) as reader:
                assert reader.read(100) + reader.read(1) == server.data[:101]
        assert all(fetcher.places.acquire(timeout=30) for _ in range(3))
        fetcher.places.release(3)
        assert read(fetcher, get) == server.data


def test_a_reader_that_gets_no_memory_goes_on_alone():
    server = Server(1000)
    with (
        closing(parallel.RangeFetcher(2)) as fetcher,
        closing(fetcher.open(Server(1000).get, "other", 0, None)) as other,
    ):
        other.read(1)
        assert read(fetcher, server.get) == server.data


def test_two_objects_are_never_mixed():
    server = Server(1000)
    with closing(parallel.RangeFetcher(2)) as fetcher:
        reader = fetcher.open(server.get, "it", 0, None)
        server.tag = "2"
        with closing(reader), pytest.raises(Unreachable, match="replaced"):
            list(chunks(reader))


@pytest.mark.parametrize("start", [0, 300, 900])
def test_a_short_range_is_not_the_end(start):
    server = Server(1000)

    def get(span):
        return server.get(f"bytes={start}-{start + 9}" if f"={start}-" in span else span)

    with closing(parallel.RangeFetcher(2)) as fetcher, pytest.raises(Unreachable, match="short"):
        read(fetcher, get)
