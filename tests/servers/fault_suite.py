"""What a store on HTTP must do when the network or the server misbehaves.

A subclass supplies ``proxy``, a ``FaultProxy``, and ``location``, which leads through it and makes
an object of ``LARGE`` bytes travel in several parts.
"""

import errno
import random
import time
from io import BytesIO

import pytest

from sirf_core.errors import NotFound, Refused, SirfError, Transient, Unreachable
from sirf_core.model.identifiers import new_identifier
from sirf_core.store import open_store
from sirf_core.store.contract import read
from tests.servers import fault_proxy as faults

DATA = random.Random(1).randbytes(300_000)
LARGE = random.Random(2).randbytes(11 << 20)
PASSING = {
    "hang-up": faults.hang_up,
    "lost reply": faults.lose_reply,
    "503": faults.status(503),
    "429": faults.status(429, {"retry-after": "0"}),
    "web page": faults.web_page(),
    "foreign 404": faults.web_page(404),
}
LASTING = {
    "401": (faults.status(401), Unreachable, "401"),
    "403": (faults.status(403), Refused, "403"),
    "503": (faults.status(503), Unreachable, "503.*gave up"),
    "web page": (faults.web_page(), Unreachable, "something other than"),
    "foreign 404": (faults.web_page(404), Unreachable, "something other than"),
}


class Failing:
    """A stream that raises in place of its end."""

    def __init__(self, data, error):
        self._data, self._error = BytesIO(data), error

    def read(self, size):
        if piece := self._data.read(size):
            return piece
        raise self._error


def leftovers(store, remove=False):
    return list(store.sweep(time.time() + 3600, remove=remove))


class NetworkFaults:
    @pytest.fixture
    def store(self, location, monkeypatch):
        monkeypatch.setenv("SIRF_RETRIES", "2")
        # Only the pauses between tries are left out.
        monkeypatch.setattr("tenacity.nap.time", type("NoPauses", (), {"sleep": float}))
        with open_store(location) as store:
            store.create()
            with store.lock():
                store.put("old", DATA)
                yield store

    @pytest.mark.parametrize("fault", PASSING.values(), ids=PASSING)
    def test_a_passing_fault_is_retried(self, store, proxy, fault):
        for method, action, expected in [
            ("PUT", lambda: store.put("new", b"value"), None),
            ("GET", lambda: read(store, "new"), b"value"),
            ("HEAD", lambda: store.stat("old").size, len(DATA)),
            ("DELETE", lambda: store.delete("old"), None),
            ("GET", lambda: list(store.list()), ["new"]),
        ]:
            proxy.inject(fault, method)
            assert action() == expected
            assert proxy.spent

    @pytest.mark.parametrize(("fault", "kind", "words"), LASTING.values(), ids=LASTING)
    def test_a_lasting_fault_is_a_clear_error(self, store, proxy, fault, kind, words):
        proxy.inject(faults.relay, "/auth/", times=faults.ALWAYS)
        proxy.inject(fault, times=faults.ALWAYS)
        for action in [
            store.describe,
            lambda: store.put("old", b"other"),
            lambda: store.put("old", BytesIO(LARGE), size=len(LARGE)),
            lambda: read(store, "old"),
            lambda: store.stat("old"),
            lambda: store.delete("old"),
            lambda: list(store.list()),
        ]:
            with pytest.raises(kind, match=words) as raised:
                action()
            assert "\n" not in str(raised.value)
        proxy.heal()
        assert read(store, "old") == DATA

    def test_a_reply_cut_short_is_resumed(self, store, proxy):
        proxy.inject(faults.cut_short, "GET", "/old", times=5)
        assert read(store, "old", offset=10, length=250_000) == DATA[10:250_010]
        assert proxy.spent
        assert proxy.delivered < 1.1 * 250_000

    def test_a_reply_that_is_always_cut_short_is_an_error(self, store, proxy):
        proxy.inject(faults.cut_short, "GET", times=faults.ALWAYS)
        with pytest.raises(Unreachable):
            read(store, "old")
        with pytest.raises(Unreachable):
            list(store.list())

    def test_a_resumed_read_never_mixes_two_objects(self, store, proxy):
        def replace_midway(exchange):
            answer = exchange.forward()
            store.put("old", DATA[::-1])
            exchange.answer(answer, only=1000)

        proxy.inject(replace_midway, "GET", "/old")
        with pytest.raises(Unreachable, match="replaced while"):
            read(store, "old")

    def test_a_server_that_ignores_ranges(self, store, proxy):
        proxy.inject(faults.without("range"), "GET", "/old")
        assert read(store, "old", offset=7, length=20) == DATA[7:27]
        assert proxy.spent

    def test_a_stalled_server(self, store, location, proxy, monkeypatch):
        monkeypatch.setenv("SIRF_TIMEOUT", "1")
        monkeypatch.setenv("SIRF_RETRIES", "5")
        with open_store(location) as impatient:
            proxy.inject(faults.stall_midway, "GET", "/old")
            assert read(impatient, "old") == DATA
            assert proxy.spent
            monkeypatch.setenv("SIRF_RETRIES", "0")
            proxy.inject(faults.stall, "PUT")
            with pytest.raises(Unreachable, match="no answer for 1 s"):
                impatient.put("old", b"other")
        assert read(store, "old") == DATA

    def test_bytes_changed_on_the_way_are_sent_again(self, store, proxy):
        proxy.inject(faults.corrupt_request, "PUT")
        store.put("small", DATA)
        proxy.inject(faults.corrupt_request, "PUT", after=1)
        store.put("large", BytesIO(LARGE), size=len(LARGE))
        assert proxy.spent
        assert (read(store, "small"), read(store, "large")) == (DATA, LARGE)

    def test_bytes_that_are_always_changed_are_not_kept(self, store, proxy):
        proxy.inject(faults.corrupt_request, "PUT", times=faults.ALWAYS)
        with pytest.raises(Unreachable):
            store.put("new", DATA)
        assert list(store.list()) == ["old"]

    def test_one_part_is_resent_alone(self, store, proxy):
        store.put("first", BytesIO(LARGE))
        usual = proxy.count("PUT", "/first")
        proxy.inject(faults.status(503), "PUT", after=1)
        store.put("second", BytesIO(LARGE))
        assert proxy.count("PUT", "/second") == usual + 1
        assert read(store, "second") == LARGE

    def test_a_failed_upload_leaves_no_parts(self, store, proxy):
        proxy.inject(faults.status(403), "PUT", after=1)
        with pytest.raises(Refused):
            store.put("old", BytesIO(LARGE))
        assert read(store, "old") == DATA
        assert leftovers(store) == []

    def test_parts_that_could_not_be_removed_are_swept(self, store, proxy):
        store.put("kept", LARGE)
        proxy.inject(faults.status(503), "DELETE", times=faults.ALWAYS)
        with pytest.raises(EOFError):
            store.put(key := new_identifier(), Failing(LARGE, EOFError()), size=len(LARGE))
        proxy.heal()
        assert sorted(store.list()) == ["kept", "old"]
        assert list(store.sweep(time.time() - 3600, remove=True)) == []
        found = leftovers(store)
        assert sum(leftover.size for leftover in found) == 10 << 20
        assert all(key in leftover.name for leftover in found)
        assert leftovers(store, remove=True) == found
        assert leftovers(store) == []
        assert read(store, "kept") == LARGE

    @pytest.mark.parametrize("data", [DATA, LARGE], ids=["small", "large"])
    def test_a_sources_error_comes_out_unchanged(self, store, data):
        broken_pipe = BrokenPipeError(errno.EPIPE, "of the source")
        for error in (broken_pipe, NotFound("source"), Transient("source"), KeyboardInterrupt()):
            with pytest.raises(type(error)) as raised:
                store.put("old", Failing(data, error), size=len(data))
            assert raised.value is error
        assert read(store, "old") == DATA
        assert leftovers(store) == []

    @pytest.mark.parametrize("off_by", [-1, 1])
    def test_a_source_of_another_size_is_not_stored(self, store, off_by):
        for data in (DATA[1:], LARGE):
            with pytest.raises(SirfError, match="bytes long"):
                store.put("old", BytesIO(data), size=len(data) + off_by)
        assert read(store, "old") == DATA

    def test_connections_are_reused(self, store, proxy):
        proxy.connections.clear()
        for number in range(5):
            store.put(f"k{number}", b"value")
            assert store.stat(f"k{number}").size == len(read(store, f"k{number}"))
            store.delete(f"k{number}")
            assert list(store.list()) == ["old"]
        assert len(proxy.connections) == 1

    @pytest.mark.parametrize("key", ["a b+c", "100%25?x=#y", "caf\u00e9/\u65e5:z", "a&b<c>"])
    def test_foreign_keys(self, store, key):
        store.put(key, b"value")
        assert read(store, key) == b"value"
        assert key in store.list(key[: key.rfind("/") + 1])
