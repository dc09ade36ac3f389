"""What the contract leaves open: probing, metadata, listings, names and several writers."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sirf_cdmi.probe import probe
from sirf_core.errors import NotFound, Refused, Unreachable, Unsupported
from sirf_core.store import open_store
from sirf_core.store.contract import read
from tests.backends.cdmi.support import DATA, created, held, plant

NOTHING_OFFERED = {"": {}}


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr("sirf_cdmi.client.Client.glances", lambda *_, **__: [None])


@pytest.mark.parametrize(
    ("mode", "switches", "words"),
    [
        ("snia", {}, "binary data came back changed"),
        ("1.1", {"keeps_old_value": True}, "kept the old value"),
        ("1.1", {"fixed_values": True}, "overwrite.*400"),
        ("1.1", {"ignores_delete": True}, "kept the object"),
        ("storagegrid-9", {}, "cannot make a container"),
        ("indigo", {}, "PUT with 400"),
    ],
)
def test_an_unsafe_server_is_refused(start_cdmi, no_waiting, mode, switches, words):
    server = start_cdmi(mode, **switches)
    with pytest.raises(Refused, match=words):
        open_store(server.location()).create()
    assert "ignores_delete" in switches or not list(server.tree.folder.iterdir())


def test_a_container_that_exists_is_probed_before_the_first_write(start_cdmi):
    server = start_cdmi("snia")
    server.tree.add(server.tree.root, "box", children={})
    with pytest.raises(Unsupported, match="cannot keep data safely"):
        open_store(server.location("box")).put("precious", b"data")
    assert not any("precious" in seen.target for seen in server.requests)


@pytest.mark.parametrize(
    ("mode", "failed"),
    [
        ("1.1", set()),
        ("2.0", set()),
        ("cdmi-proxy", {"object metadata", "ranges", "paging", "server hash"}),
        ("onedata", {"server hash", "broken overwrite"}),
        ("storagegrid", set()),
        ("scality", set()),
        ("swift-middleware", set()),
    ],
)
def test_the_probe_tells_servers_apart_and_leaves_nothing(start_cdmi, monkeypatch, mode, failed):
    if "broken overwrite" not in failed:
        monkeypatch.setattr("sirf_cdmi.client.Client.glances", lambda *_, **__: [None])
    server = start_cdmi(mode)
    before = set(server.tree.by_id)
    report = probe(server.location() + "/below")
    assert report.usable
    assert {check.name for check in report.checks if not check.passed} == failed
    assert set(server.tree.by_id) == before


def test_a_stale_reply_does_not_condemn_a_server(cdmi, cdmi_location):
    late = cdmi.inject(404, "GET", "sirf-probe.*/a$", times=2)
    open_store(cdmi_location).create()
    assert late.hits == 2


def test_an_outage_is_no_verdict(cdmi, cdmi_location):
    cdmi.inject(503, "PUT", "sirf-probe.*/b$")
    with pytest.raises(Unreachable, match="503"):
        probe(cdmi_location)


@pytest.mark.parametrize("mode", ["1.1", "2.0", "onedata"])
def test_metadata_is_kept_where_that_is_harmless(start_cdmi, mode):
    server = start_cdmi(mode)
    store = created(server)
    assert store.capabilities.object_metadata and store.capabilities.root_metadata
    store.set_metadata(None, {"sirfLevel": "1"})
    store.put("a", b"1", metadata={"sirf-name": "x"})
    assert server.node(store.location).metadata["sirfLevel"] == "1"
    assert server.node(store.location, "a").metadata == {"sirf_name": "x"}
    with pytest.raises(NotFound):
        store.set_metadata("absent", {"sirf-name": "x"})
    assert held(server, store) == ["a"]


def test_metadata_never_reaches_a_server_that_it_would_harm(start_cdmi):
    server = start_cdmi("cdmi-proxy")
    first = created(server)
    first.put("a", DATA)
    with open_store(first.location) as store:
        store.set_metadata("a", {"sirf-name": "x"})
        assert not store.capabilities.object_metadata
        assert store.get_metadata("a") == {}
        assert read(store, "a") == DATA


@pytest.mark.parametrize("announced", [True, False])
def test_metadata_that_does_not_fit_is_left_out_whole(start_cdmi, announced):
    server = start_cdmi(
        metadata_limits=(3, 40, 200), capabilities=None if announced else NOTHING_OFFERED
    )
    store = created(server)
    store.put("a", b"1", metadata={"a": "1", "long": "x" * 40, "b": "2", "c": "3", "d": "4"})
    assert store.get_metadata("a") == {"a": "1", "b": "2", "c": "3"}


def test_metadata_of_others_survives(cdmi, cdmi_location):
    store = created(cdmi)
    theirs = {"org.example.tags": ["a", "b"], "cdmi_acl": [{"identifier": "OWNER@"}]}
    cdmi.node(store.location).metadata |= theirs
    store.set_metadata(None, {"sirfLevel": "1"})
    assert cdmi.node(store.location).metadata.items() >= theirs.items()
    assert store.get_metadata(None) == {"sirflevel": "1"}


@pytest.mark.parametrize("mode", ["1.1", "2.0", "cdmi-proxy", "onedata"])
def test_writers_that_create_at_once(start_cdmi, mode):
    server = start_cdmi(mode)
    location = server.location() + "/shared/box"

    def write(key):
        with open_store(location) as store:
            store.create()
            assert set(store.list()) <= {"log/"}
            store.put(key, key.encode(), atomic=True)

    keys = [f"log/{n}" for n in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, keys))
    store = open_store(location)
    assert [read(store, key).decode() for key in keys] == keys
    assert held(server, store) == ["log"]


def test_creating_again_does_not_wipe_the_magic_object(start_cdmi):
    store = created(start_cdmi("cdmi-proxy"))
    store.set_metadata(None, {"sirfLevel": "1"})
    open_store(store.location).create()
    open_store(store.location + "/inner").create()
    assert store.get_metadata(None) == {"sirflevel": "1"}


def test_reading_changes_nothing(cdmi, cdmi_location):
    first = created(cdmi)
    first.put("a", b"1")
    cdmi.requests.clear()
    with open_store(first.location) as store:
        store.describe()
        assert store.capabilities.root_metadata
        assert (list(store.list()), read(store, "a"), store.get_metadata("a")) == (["a"], b"1", {})
        assert store.stat("a").modified == pytest.approx(cdmi.node(store.location, "a").modified)
    assert {seen.method for seen in cdmi.requests} == {"GET"}


@pytest.mark.parametrize("mode", ["1.1", "cdmi-proxy"])
def test_an_interrupted_probe_is_hidden_until_it_is_swept(start_cdmi, mode):
    server = start_cdmi(mode)
    store = open_store(server.location())
    server.inject(403, "DELETE", "sirf-probe", skip=1)
    store.create()
    server.faults.clear()
    store.put("sirf-probe-1", b"not the store's own")
    assert list(store.list()) == ["sirf-probe-1"]
    assert list(store.sweep(time.time() - 600, remove=True)) == []
    [leftover] = store.sweep(time.time() + 5, remove=False)
    assert leftover.size > 0
    assert list(store.sweep(time.time() + 5, remove=True)) == [leftover]
    assert held(server, store) == ["sirf-probe-1"]


@pytest.mark.parametrize(
    ("mode", "switches"),
    [
        ("onedata", {}),
        ("onedata", {"capabilities": NOTHING_OFFERED}),
        (
            "1.1",
            {
                "ignores_fields": True,
                "childrenrange_too_high": True,
                "capabilities": {"": {}, "container": {"cdmi_list_children_range": "true"}},
            },
        ),
        ("2.0", {"cuts_listings_at": 64}),
    ],
)
@pytest.mark.parametrize("count", [1, 100, 501, 1000, 1001, 1901])
def test_listings_of_every_length(start_cdmi, mode, switches, count):
    server = start_cdmi(mode, **switches)
    names = [f"k{n:05}" for n in range(count)]
    plant(server, server.location("box"), names)
    assert sorted(open_store(server.location("box")).list()) == names


@pytest.mark.parametrize("mode", ["1.1", "onedata"])
@pytest.mark.parametrize("change", [-1, -400, 1, 400])
@pytest.mark.parametrize("before_request", [1, 2, 3])
def test_a_listing_misses_nothing_while_others_write(start_cdmi, mode, change, before_request):
    server = start_cdmi(mode)
    location = server.location("box")
    lasting = [f"k{n:05}" for n in range(2200)]
    plant(server, location, [*lasting, *(f"a{n}" for n in range(400))])

    def other_writer():
        plant(server, location, (f"b{n}" for n in range(change)))
        for n in range(-change):
            del server.node(location).children[f"a{n}"]

    fault = server.inject(other_writer, "GET", r"/box/\?children", skip=before_request, times=1)
    found = list(open_store(location).list())
    assert fault.hits == 1
    assert len(found) == len(set(found))
    assert set(found) >= set(lasting)


@pytest.mark.parametrize("mode", ["1.1", "cdmi-proxy"])
def test_names_that_others_chose(start_cdmi, mode):
    server = start_cdmi(mode)
    store = created(server)
    names = ["a b", "100%", "é", "a+b", "a;b", "a:b", "a#b", "x%41", "%2E%2E"]
    for name in names:
        server.tree.add(
            server.node(store.location), name, file=server.tree.receive([name.encode()])
        )
    assert sorted(store.list()) == sorted(names)
    assert [read(store, name).decode() for name in names] == names


@pytest.mark.parametrize("key", ["cdmi_objectid/00", "a/cdmi_snapshots/b", "a?value:0-1"])
def test_keys_with_a_meaning_to_the_server(cdmi_location, key):
    with pytest.raises(Refused):
        open_store(cdmi_location).delete(key)


@pytest.mark.parametrize("slash", [301, 302, None])
def test_a_container_is_not_taken_for_an_object(start_cdmi, slash):
    store = created(start_cdmi(wrong_slash_status=slash))
    store.put("log/a", b"1")
    store.delete("log")
    with pytest.raises((NotFound, Refused)):
        read(store, "log")
    with pytest.raises((Unreachable, Refused)):
        store.put("log", b"2")
    with pytest.raises(Refused):
        open_store(store.location + "/log/a").create()
    assert read(store, "log/a") == b"1"
