import time
from io import BytesIO

import pytest

from sirf_core.errors import Damaged, Full, NotFound, Refused, Unsupported
from sirf_core.store import open_store
from sirf_core.store.contract import read
from tests.servers.fault_suite import DATA, leftovers

SEGMENTS = ".sirf-segments/"


@pytest.fixture
def store(swift_location):
    with open_store(f"{swift_location}?segment_above=200K&segment_size=100K") as store:
        store.create()
        yield store


def test_segments_go_with_their_object(store, swift, box):
    store.put("a", DATA)
    first = swift.names(box, SEGMENTS)
    assert len(first) == 3
    assert list(store.list()) == ["a"]
    store.put("a", DATA[::-1])
    assert len(set(swift.names(box, SEGMENTS)) - set(first)) == len(swift.names(box, SEGMENTS)) == 3
    assert read(store, "a") == DATA[::-1]
    store.delete("a")
    assert swift.names(box) == []


def test_a_stream_of_unknown_length_is_split_only_above_the_threshold(store, swift, box):
    store.put("a", BytesIO(DATA[: 200 << 10]))
    assert swift.names(box) == ["a"]
    store.put("a", BytesIO(DATA))
    assert len(swift.names(box, SEGMENTS)) == 2
    assert read(store, "a") == DATA


def test_segments_under_a_small_replacement_are_swept(store):
    store.put("a", DATA)
    store.put("a", b"small")
    assert sum(leftover.size for leftover in leftovers(store, remove=True)) == len(DATA)
    assert read(store, "a") == b"small"


def test_segments_of_others_are_never_deleted(store, swift, box):
    store.put("a", DATA)
    store.put("shared", b"value")
    listed = [{"path": f"{box}/{name}"} for name in ["shared", *swift.names(box, SEGMENTS)]]
    swift.request("PUT", f"{box}/b?multipart-manifest=put", json=listed).raise_for_status()
    assert read(store, "b") == b"value" + DATA
    store.delete("b")
    assert (read(store, "shared"), read(store, "a")) == (b"value", DATA)


def test_segments_of_a_manifest_that_swift_lost_are_spared(store, swift, box):
    store.put("a", DATA)
    swift.data_file(box, "a").unlink()
    with pytest.raises(NotFound):
        store.stat("a")
    assert leftovers(store, remove=True) == []


@pytest.mark.parametrize("which", [0, 1, 2])
@pytest.mark.parametrize(("method", "fate"), [("DELETE", "is lost"), ("PUT", "was replaced")])
def test_a_lost_segment_is_damage(store, swift, box, which, method, fate):
    store.put("a", DATA)
    segment = swift.names(box, SEGMENTS)[which]
    swift.request(method, f"{box}/{segment}").raise_for_status()
    for action in (lambda: read(store, "a"), lambda: store.hash("a", ["sha256"])):
        with pytest.raises(Damaged, match=f"{segment} {fate}"):
            action()
    store.delete("a")
    assert swift.names(box) == []


def test_the_clusters_limits_are_kept(start_swift):
    limits = {"max_file_size": 9000, "container_listing_limit": 7, "max_meta_count": 2}
    server = start_swift(storlets=False, constraints={**limits, "max_meta_value_length": 5})
    with open_store("swift://box") as store:
        store.create()
        metadata = {"long": "123456", "a": "12345", "b": "2", "c": "3"}
        store.put("a", BytesIO(DATA[:20_500]), size=20_500, metadata=metadata)
        assert read(store, "a") == DATA[:20_500]
        assert store.get_metadata("a") == {"a": "12345", "b": "2"}
        for key in "bcdefghijklmnop":
            store.put(key, b"")
        assert "".join(store.list()) == "abcdefghijklmnop"
        with pytest.raises(Unsupported, match="too large"):
            store.put("z", BytesIO(DATA), size=9000 * 1000 + 1)
    assert server.request("HEAD", "box/a").headers["X-Static-Large-Object"]


def test_the_most_metadata_still_suits_the_storlet(store):
    metadata = {f"item-{number}": "x" * 256 for number in range(90)}
    store.put("a", b"value", metadata=metadata)
    kept = store.get_metadata("a")
    assert kept == dict(list(metadata.items())[: len(kept)])
    assert len(kept) > 8
    assert store.hash("a", ["md5"]).size == 5


def test_adding_metadata_keeps_what_others_set(store, swift, box):
    store.put("parts/1", b"dynamic")
    theirs = {
        "X-Object-Manifest": f"{box}/parts/",
        "Content-Disposition": "attachment",
        "Content-Type": "image/tiff",
        "X-Object-Meta-Place": "Zürich".encode(),
        "X-Object-Meta-Raw": b"\xff",
    }
    swift.request("PUT", f"{box}/a", headers=theirs).raise_for_status()
    store.set_metadata("a", {"ours": "1"})
    assert read(store, "a") == b"dynamic"
    assert store.get_metadata("a") == {"place": "Zürich", "raw": "\udcff", "ours": "1"}
    found = swift.request("HEAD", f"{box}/a").headers
    assert (found["Content-Disposition"], found["Content-Type"]) == ("attachment", "image/tiff")


def test_a_metadata_name_that_is_not_ascii_hides_nothing(store):
    store.put("a", DATA[:1000], metadata={"größe": "1"})
    store.set_metadata("a", {"ours": "2"})
    assert store.get_metadata("a") == {"größe": "1", "ours": "2"}
    assert read(store, "a") == DATA[:1000]
    assert store.hash("a", ["md5"]).size == 1000
    assert list(store.list()) == ["a"]


def test_a_quota_is_free_space(store, swift, box):
    store.put("a", DATA[:1000])
    swift.request("POST", box, headers={"X-Container-Meta-Quota-Bytes": "5000"})
    space = store.describe().space
    assert (space.free, space.capacity) == (4000, 5000)
    for source in (DATA[:9000], BytesIO(DATA[:9000])):
        with pytest.raises(Full, match="quota"):
            store.put("b", source, size=9000)


def test_a_versioned_container_does_not_erase(store, swift, box):
    store.describe()
    assert store.capabilities.erases
    swift.request("POST", box, headers={"X-Versions-Enabled": "true"}).raise_for_status()
    store.describe()
    assert not store.capabilities.erases


def test_times_are_in_utc(store, monkeypatch):
    store.put("a", DATA)
    store.put("a", b"")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XYZ-12")
        time.tzset()
        times = [store.stat("a").modified, leftovers(store)[0].modified]
    time.tzset()
    assert times == pytest.approx([time.time()] * 2, abs=600)


def test_a_storage_policy_is_passed_on(swift_location):
    with pytest.raises(Refused, match="Invalid X-Storage-Policy"):
        open_store(f"{swift_location}?policy=absent").create()
    with open_store(f"{swift_location}?policy=default") as store:
        store.create()
        assert store.describe().kind == "swift"


@pytest.mark.parametrize(
    "location",
    [
        "swift:",
        "swift:box",
        "swift://",
        "swift://..",
        "swift://box/folder",
        "swift://box%2Ffolder",
        "swift://user:hunter2@box",
        "swift://user:hunter2/x@box",
        "swift:user:hunter2@box",
        "swift://box?key=hunter2",
        "swift://box?hunter2",
        "swift://box?streams=0",
        "swift://box?segment_size=1",
        "swift://box?segment_above=big",
        "swift://box?policy=a%0Ab",
    ],
)
def test_bad_locations_are_refused(location):
    with pytest.raises(Refused) as raised:
        open_store(location)
    assert "hunter2" not in str(raised.value)
