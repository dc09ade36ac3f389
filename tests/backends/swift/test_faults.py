import json
import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import pytest

from sirf_core.errors import Transient, Unreachable
from sirf_core.store import open_store
from sirf_core.store.contract import read
from tests.servers import fault_proxy as faults
from tests.servers.fault_suite import DATA, LARGE, NetworkFaults, leftovers

pytestmark = pytest.mark.slow


class TestSwiftFaults(NetworkFaults):
    @pytest.fixture
    def location(self, proxy, swift_location):
        return f"{swift_location}?segment_above=1M&segment_size=5M"

    @pytest.mark.parametrize(
        "fault", [faults.status(503), faults.status(401), faults.hang_up, faults.corrupt_request]
    )
    def test_a_spent_stream_is_asked_for_again(self, store, proxy, fault):
        proxy.inject(fault, "PUT")
        with pytest.raises(Transient):
            store.put("new", BytesIO(DATA), size=len(DATA))
        assert list(store.list()) == ["old"]

    def test_segments_outlive_a_manifest_whose_reply_was_lost(self, store, proxy):
        proxy.inject(faults.lose_reply, "PUT", "multipart-manifest", times=3)
        with pytest.raises(Unreachable):
            store.put("new", LARGE)
        assert leftovers(store, remove=True) == []
        assert read(store, "new") == LARGE

    def test_a_broken_read_of_whole_segments_is_not_damage(self, store, proxy):
        store.put("large", LARGE)
        proxy.inject(faults.relay, "multipart-manifest", times=faults.ALWAYS)
        proxy.inject(faults.status(500), "GET", times=faults.ALWAYS)
        with pytest.raises(Unreachable, match="500"):
            read(store, "large")

    def test_a_short_page_does_not_end_a_listing(self, store, proxy):
        def first_only(answer):
            answer.body = json.dumps(json.loads(answer.body)[:1]).encode()

        keys = ["a", "b/", "c", "old"]
        for key in ("a", "b/1", "b/2", "c"):
            store.put(key, b"")
        proxy.inject(faults.edit(first_only), "marker", times=len(keys))
        assert list(store.list()) == keys
        assert proxy.spent

    def test_only_fresh_reads_ask_every_replica(self, store, proxy):
        for fresh in (False, True):
            read(store, "old", fresh=fresh)
            assert ("x-newest" in proxy.seen[-1][1]) == fresh

    def test_a_redirect_is_not_followed(self, store, proxy):
        proxy.inject(faults.status(307, {"location": f"{proxy.url}/elsewhere"}), "GET")
        with pytest.raises(Unreachable, match="redirects are not followed"):
            read(store, "old")
        assert not proxy.count("elsewhere")

    def test_a_cluster_that_hides_its_limits(self, location, proxy):
        proxy.inject(faults.status(403), "/info")
        with open_store(location) as store:
            store.create()
            store.put("large", LARGE)
            assert store.hash("large", ["md5"]).size == len(LARGE)
        assert proxy.spent


def test_throttling_is_waited_out(start_swift):
    server = start_swift(storlets=False, writes_per_second=10)
    keys = [f"k{number:02}" for number in range(24)]
    with open_store("swift://box") as store:
        store.create()
        store.put("first", b"")
        # Swift does not throttle a container that it last saw empty.
        store.set_metadata(None, {"seen": "again"})
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(store.put, keys, [b"value"] * len(keys)))
        assert list(store.list()) == ["first", *keys]
    assert " 498 " in server.log()


def test_a_token_that_expires_in_mid_upload(start_swift):
    server = start_swift(storlets=False, token_life=3)

    class Slow(BytesIO):
        def read(self, size):
            if self.tell() == 4 << 20:
                time.sleep(4)
            return super().read(size)

    with open_store("swift://box?segment_above=1M&segment_size=1M") as store:
        store.create()
        store.put("large", Slow(LARGE), size=len(LARGE))
        assert read(store, "large") == LARGE
    assert any(" PUT " in line and " 401 " in line for line in server.log().splitlines())


def test_a_server_that_is_down_never_means_absent(start_swift, monkeypatch):
    server = start_swift(storlets=False)
    with open_store("swift://box") as store:
        store.create()
        store.put("a", DATA)
        monkeypatch.setenv("SIRF_RETRIES", "0")
        # Changing an account or a container makes the proxy forget what it knew of them.
        server.request("POST", "box")
        server.request("POST", "")
        for kind, actions in {
            "account": [store.describe, lambda: list(store.list())],
            "container": [store.describe, lambda: list(store.list()), lambda: store.put("b", b"")],
            "object": [lambda: store.stat("a"), lambda: read(store, "a")],
            "proxy": [store.describe],
        }.items():
            server.stop(kind)
            for action in actions:
                with pytest.raises(Unreachable):
                    action()
