import os
import queue
import subprocess
import threading
from io import BytesIO

import pytest

import sirf_core
from sirf_core.errors import Conflict, Unreachable
from sirf_core.store import ABSENT, open_store
from sirf_core.store.contract import read
from tests.boxes import entry
from tests.servers import fault_proxy as faults
from tests.servers.fault_suite import DATA, LARGE, NetworkFaults, leftovers
from tests.support import SIRF

pytestmark = pytest.mark.slow


def error(status, code):
    return faults.status(status, {}, f"<Error><Code>{code}</Code></Error>".encode())


class TestS3Faults(NetworkFaults):
    @pytest.fixture
    def proxy(self, s3, s3_location, monkeypatch):
        with faults.FaultProxy(s3.url) as proxy:
            monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
            yield proxy

    @pytest.fixture
    def location(self, proxy, s3_location):
        return f"{s3_location}?part_size=5M"

    @pytest.mark.parametrize("ignored", ["if-match", "if-none-match"])
    def test_a_service_that_ignores_a_condition_does_not_swap(self, location, proxy, ignored):
        proxy.inject(faults.without(ignored), "PUT", times=faults.ALWAYS)
        with open_store(location) as store:
            store.create()
            with store.lock():
                assert not store.capabilities.swaps

    def test_a_swap_whose_reply_was_lost_is_no_conflict(self, store, proxy):
        proxy.inject(faults.lose_reply, "PUT")
        store.put("new", b"ours", expect=ABSENT)
        proxy.inject(faults.hang_up, "PUT")
        with pytest.raises(Conflict):
            store.put("new", b"theirs", expect=ABSENT)
        assert proxy.spent
        assert read(store, "new") == b"ours"

    def test_a_completion_whose_reply_was_lost(self, store, proxy):
        proxy.inject(faults.lose_reply, "POST", "uploadId")
        proxy.inject(error(404, "NoSuchUpload"), "POST", "uploadId")
        store.put("new", BytesIO(LARGE))
        assert proxy.spent
        assert read(store, "new") == LARGE

    @pytest.mark.parametrize(
        "fault", [error(404, "NoSuchUpload"), error(200, "InternalError"), faults.web_page()]
    )
    def test_a_completion_that_failed_is_an_error(self, store, proxy, fault):
        proxy.inject(fault, "POST", "uploadId", times=faults.ALWAYS)
        with pytest.raises(Unreachable):
            store.put("old", BytesIO(LARGE))
        assert read(store, "old") == DATA
        assert leftovers(store) == []

    def test_a_listing_that_is_not_one_is_never_empty(self, store, proxy):
        proxy.inject(faults.status(200, {}, b"<Welcome/>"), times=faults.ALWAYS)
        with pytest.raises(Unreachable, match="something other than S3"):
            list(store.list())

    def test_listings_are_paged(self, store, proxy):
        def two_at_a_time(exchange):
            exchange.path += "&max-keys=2"
            faults.relay(exchange)

        for key in "abcd":
            store.put(key, b"")
        proxy.inject(two_at_a_time, "list-type", times=3)
        assert list(store.list()) == [*"abcd", "old"]
        assert proxy.spent

    def test_a_probe_that_stayed_behind_is_hidden_and_swept(self, store, location, proxy):
        proxy.inject(faults.status(403), "DELETE")
        with open_store(location) as other, other.lock():
            assert list(store.list()) == ["old"]
        assert len(leftovers(store, remove=True)) == 1
        assert leftovers(store) == []


@pytest.mark.parametrize(("timeout", "signals"), [("2", 1), ("600", 2)])
def test_an_interrupted_command_does_not_sit_out_a_silent_server(
    s3, s3_location, source, timeout, signals
):
    sirf_core.add(s3_location, source)
    asked, over = queue.Queue(), threading.Event()

    def fall_silent(exchange):
        asked.put(exchange.path)
        over.wait(60)

    with faults.FaultProxy(s3.url) as proxy:
        proxy.inject(fall_silent, entry(s3_location, "docs/a.txt").key, times=faults.ALWAYS)
        env = {**os.environ, "AWS_ENDPOINT_URL": proxy.url, "SIRF_TIMEOUT": timeout}
        with subprocess.Popen(
            [SIRF, "verify", s3_location], env=env, stderr=subprocess.PIPE
        ) as process:
            asked.get(timeout=60)
            process.terminate()
            if signals > 1:
                assert b"Ctrl-C again" in process.stderr.readline()
                process.terminate()
            code = process.wait(50)
        over.set()
    assert (code, asked.qsize()) == (130, 0)
