import hashlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sirf_core.errors import NotFound, Unreachable, Unsupported
from sirf_core.store import open_store
from sirf_swift import storlet
from tests.servers import fault_proxy as faults
from tests.servers.fault_suite import DATA
from tests.support import ROOT, sirf, sirf_json

pytestmark = pytest.mark.slow

SHA256 = {"sha256": hashlib.sha256(DATA).hexdigest()}
CODE = "storlet/sirf_fixity.py"
CALL = ("GET", "/a?algorithms")
# The real storlet, on a disk that takes 12 s to deliver a large object.
SLOW_DISK = b"""
class _Slow:
    def __init__(self, source):
        self.source = source
    def read(self, size):
        piece = self.source.read(size)
        time.sleep(12 * (len(piece) > 100_000))
        return piece
_hash = Fixity._hash
Fixity._hash = lambda self, source, algorithms: _hash(self, _Slow(source), algorithms)
"""


@pytest.fixture
def store(proxy, swift_location, monkeypatch):
    monkeypatch.setenv("SIRF_RETRIES", "1")
    with open_store(swift_location) as store:
        store.create()
        store.put("a", DATA)
        yield store


@pytest.fixture
def account(swift, set_env):
    env = swift.spare_account()
    set_env(env)
    return env


def replace_code(swift, account, code):
    found = swift.request("HEAD", CODE, env=account).headers
    kept = {name: value for name, value in found.items() if name.startswith("X-Object-Meta-")}
    swift.request("PUT", CODE, env=account, headers=kept, data=code).raise_for_status()


def test_several_digests_in_one_call(store, proxy):
    names = ["sha256", "md5", "sha512", "blake2b", "sha1"]
    found = store.hash("a", names)
    assert found.digests == {name: hashlib.new(name, DATA).hexdigest() for name in names}
    assert (found.size, found.method) == (len(DATA), "storlet")
    assert "sirf_fixity.py" in found.agent
    assert proxy.count(*CALL) == 1


def test_the_probe_is_made_once_and_writes_nothing(store, proxy):
    proxy.seen.clear()
    store.hash("a", ["md5"])
    before = proxy.delivered
    found = store.hash("a", ["md5"])
    assert 0 < found.transferred == proxy.delivered - before < 2000
    assert proxy.count("sirf_fixity.py?algorithms") == 1
    assert proxy.count("GET ") + proxy.count("HEAD ") == len(proxy.seen)


def test_empty_absent_and_unknown(store):
    store.put("empty", b"")
    assert store.hash("empty", ["md5"]).digests == {"md5": hashlib.md5().hexdigest()}
    with pytest.raises(NotFound):
        store.hash("absent", ["md5"])
    with pytest.raises(Unsupported, match="cannot compute xxh64"):
        store.hash("a", ["sha256", "xxh64"])


def test_a_dynamic_large_object_is_hashed_on_the_proxy(store, swift, box):
    store.put("parts/1", DATA[:1000])
    store.put("parts/2", DATA[1000:])
    swift.request("PUT", f"{box}/dynamic", headers={"X-Object-Manifest": f"{box}/parts/"})
    assert store.hash("dynamic", ["sha256"]).digests == SHA256


def test_an_object_that_its_server_skips_is_hashed_on_the_proxy(store, proxy):
    proxy.inject(faults.without("x-run-storlet"), *CALL)
    assert store.hash("a", ["sha256"]).digests == SHA256
    assert "x-storlet-run-on-proxy" in proxy.seen[-1][1]


def rewrite(**members):
    def change(answer):
        answer.body = json.dumps({**json.loads(answer.body), **members}).encode()

    return faults.edit(change)


def body(change):
    return faults.edit(lambda answer: setattr(answer, "body", change(answer.body)))


GARBLED = {
    "empty": body(lambda text: b""),
    "padding only": body(lambda text: b" " * 200_000),
    "half a record": body(lambda text: text[: len(text) // 2]),
    "two records": body(lambda text: text * 2),
    "endless": body(lambda text: b"[" * 200_000),
    "not text": body(lambda text: DATA),
    "not run": faults.without("x-run-storlet"),
    "another call's": rewrite(nonce="0" * 32),
    "another format": rewrite(format="sirf-fixity/2"),
    "short count": rewrite(size=len(DATA) - 1),
    "no digest": rewrite(digests={}),
    "short digest": rewrite(digests={"sha256": "abc"}),
    "read error": rewrite(error="OSError: Input/output error"),
    "web page": faults.web_page(),
}


@pytest.mark.parametrize("fault", GARBLED.values(), ids=GARBLED)
def test_a_garbled_reply_is_neither_good_nor_damaged(store, proxy, fault):
    proxy.inject(fault, *CALL, times=faults.ALWAYS)
    with pytest.raises(Unreachable):
        store.hash("a", ["sha256"])


def test_an_outage_during_the_probe_is_not_remembered(store, proxy):
    proxy.inject(faults.status(503), "sirf_fixity.py?algorithms", times=faults.ALWAYS)
    proxy.inject(faults.status(503), "HEAD", "sirf_fixity.py", times=faults.ALWAYS)
    with pytest.raises(Unreachable):
        store.hash("a", ["sha256"])
    proxy.heal()
    assert store.hash("a", ["sha256"]).digests == SHA256


def test_four_calls_run_at_once(store, proxy):
    running, most, four = [], [], threading.Barrier(4, timeout=60)

    def counted(exchange):
        running.append(exchange)
        four.wait()
        answer = exchange.forward()
        most.append(len(running))
        running.pop()
        exchange.answer(answer)

    proxy.inject(counted, *CALL, times=faults.ALWAYS)
    with ThreadPoolExecutor(12) as pool:
        found = list(pool.map(lambda _: store.hash("a", ["sha256"]).digests, range(12)))
    assert found == [SHA256] * 12
    assert max(most) == 4


def test_a_run_longer_than_swifts_limits(swift, account):
    storlet.deploy("swift://box")
    replace_code(swift, account, (ROOT / "storlets/sirf_fixity.py").read_bytes() + SLOW_DISK)
    with open_store("swift://box?segment_above=0&segment_size=100K") as store:
        store.create()
        store.put("segmented", DATA)
        swift.request("PUT", "box/plain", env=account, data=DATA)
        with ThreadPoolExecutor() as pool:
            for found in pool.map(store.hash, ["plain", "segmented"], [["sha256"]] * 2):
                assert found.digests == SHA256
                assert found.transferred >= 5 * 16384


def test_deploy_and_status(swift, account):
    def cause():
        return sirf("storlet", "status", "swift://box", code=3).stdout

    assert "not enabled for this Swift account; run sirf storlet deploy" in cause()
    swift.request("POST", "", env=account, headers={"X-Account-Meta-Storlet-Enabled": "True"})
    assert "not deployed; run sirf storlet deploy" in cause()
    assert "storlet runs" in sirf("storlet", "deploy", "swift://box").stdout
    found = sirf_json("storlet", "status", "swift://box")
    assert (found["runs"], found["current"], found["runs_on"]) == (True, True, "object servers")

    deployed = swift.request("GET", CODE, env=account)
    assert storlet.deploy("swift://box").runs
    again = swift.request("HEAD", CODE, env=account)
    assert again.headers["X-Timestamp"] == deployed.headers["X-Timestamp"]

    replace_code(swift, account, deployed.content + b"# an older release\n")
    assert "not this release's" in sirf("storlet", "status", "swift://box").stdout
    replace_code(swift, account, deployed.content.replace(b"update(piece)", b"update(b'')"))
    assert "wrong digest" in storlet.status("swift://box").reason
    replace_code(swift, account, deployed.content.replace(b"source, reply =", b"source, ="))
    assert "storlet fails" in storlet.status("swift://box").reason
    assert storlet.deploy("swift://box").current

    with open_store("swift://box") as store:
        store.create()
        store.put("a", DATA)
        assert store.hash("a", ["sha256"]).digests == SHA256
        swift.request("DELETE", CODE, env=account)
        with pytest.raises(Unsupported, match="not deployed"):
            store.hash("a", ["sha256"])
        swift.request("POST", "", env=account, headers={"X-Account-Meta-Storlet-Enabled": "False"})
        with pytest.raises(Unsupported, match="not enabled"):
            store.hash("a", ["sha256"])


def test_a_reader_needs_access_to_the_storlet(store, swift, box, swift_location, monkeypatch):
    swift.request("POST", box, headers={"X-Container-Read": "readers"})
    monkeypatch.setenv("ST_USER", "test:reader")
    assert "may not read swift://storlet/" in storlet.status(swift_location).reason
    swift.request("POST", "storlet", headers={"X-Container-Read": "readers"})
    try:
        with open_store(swift_location) as reader:
            assert reader.hash("a", ["sha256"]).digests == SHA256
    finally:
        swift.request("POST", "storlet", headers={"X-Remove-Container-Read": "x"})


def test_only_swift_has_storlets(tmp_path):
    assert "only in Swift" in sirf("storlet", "status", tmp_path, code=2).stderr
