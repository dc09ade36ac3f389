"""What providers do. A relay before real Swift adds one rule at a time."""

import json
from io import BytesIO

import pytest

import sirf_core
from sirf_core.errors import Restoring, Unreachable
from sirf_core.store import open_store
from sirf_core.store.contract import read
from sirf_swift import storlet
from tests.boxes import entry, noise, write
from tests.servers import fault_proxy as faults
from tests.servers.fault_suite import DATA, LARGE, leftovers

pytestmark = pytest.mark.slow

SEALED = faults.status(429, {"retry-after": "14400"})


@pytest.fixture
def store(proxy, swift_location, monkeypatch):
    monkeypatch.setenv("SIRF_RETRIES", "1")
    with open_store(f"{swift_location}?segment_above=4M&segment_size=4M") as store:
        store.create()
        yield store


def in_cephs_words(answer):
    lines = json.loads(answer.body)
    answer.body = json.dumps([{"path": x["name"], "etag": x["hash"]} for x in lines]).encode()


@pytest.mark.parametrize("body", [in_cephs_words, b"", b"[]", b"[{}]", b'{"a": 1}', b"\xff"])
@pytest.mark.parametrize("is_tagged", [True, False])
def test_no_form_of_manifest_costs_a_segment(store, proxy, swift, box, body, is_tagged):
    store.put("a", LARGE)
    if not is_tagged:
        swift.request("POST", f"{box}/a")
    change = body if callable(body) else lambda answer: setattr(answer, "body", body)
    proxy.inject(faults.edit(change), "GET", "multipart-manifest=get", times=faults.ALWAYS)
    assert leftovers(store, remove=True) == []
    assert read(store, "a") == LARGE
    store.delete("a")
    assert len(swift.names(box)) == (0 if is_tagged or callable(body) else 3)


def test_a_cluster_without_large_objects_keeps_the_old_object(store, proxy):
    def as_a_plain_put(exchange):
        exchange.path = exchange.path.partition("?")[0]
        faults.relay(exchange)

    store.put("a", DATA)
    proxy.inject(as_a_plain_put, "multipart-manifest=put", times=faults.ALWAYS)
    with pytest.raises(Unreachable, match="cannot store large objects"):
        store.put("a", LARGE)
    assert read(store, "a") == DATA


def test_a_garbled_replacement_never_takes_the_place_of_an_object(store, proxy):
    store.put("a", DATA)
    proxy.inject(faults.corrupt_request, "PUT", times=faults.ALWAYS)
    with pytest.raises(Unreachable):
        store.put("a", BytesIO(DATA[::-1]), size=len(DATA))
    assert read(store, "a") == DATA


def test_a_pause_of_hours_means_offline(store, proxy):
    store.put("a", DATA)
    proxy.inject(SEALED, "GET", "/a")
    with pytest.raises(Restoring, match="about 4 hours"):
        read(store, "a")
    proxy.inject(SEALED, "PUT")
    with pytest.raises(Unreachable, match="pause of about 4 hours"):
        store.put("b", DATA)
    assert proxy.spent


def test_get_waits_for_a_sealed_object(proxy, swift_location, source, tmp_path):
    sirf_core.add(swift_location, source)
    proxy.inject(SEALED, "GET", entry(swift_location, "docs/a.txt").key, times=3)
    result = sirf_core.get(swift_location, to=tmp_path / "out")
    assert (result.exit_code, result.files, result.restoring) == (3, 2, 1)
    result = sirf_core.get(swift_location, to=tmp_path / "out", wait=True)
    assert (result.exit_code, result.files) == (0, 1)


def test_encryption_that_is_switched_on_after_the_storlet_was_deployed(start_swift, tmp_path):
    swift = start_swift()
    storlet.deploy("swift://box")
    swift.restart(encryption=True)
    data = noise(5 << 20)
    sirf_core.add("swift://box", write(tmp_path / "docs", {"large": data}))
    assert swift.data_file("box", entry("swift://box", "docs/large").key).read_bytes() != data
    result = sirf_core.verify("swift://box", where="server")
    assert (result.findings, result.methods["storlet"]) == ([], 1)
