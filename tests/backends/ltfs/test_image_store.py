import io
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from sirf_core.errors import Damaged, Full, Refused
from sirf_core.store import open_store
from sirf_core.store.contract import StoreContract, read
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.tape import Listing, format_image, generations, pack_image
from tests.backends.ltfs.images import (
    build,
    codes,
    commit,
    contents,
    data_records,
    edit_indexes,
    generation,
    noise,
    records,
)


class TestImageStore(StoreContract):
    @pytest.fixture
    def location(self, tmp_path):
        return f"ltfs-image:{tmp_path}/deep/tape"


def test_a_sync_writes_one_index_and_only_after_a_change(image):
    with open_store(f"ltfs-image:{image}") as store:
        store.create()
        with store.lock():
            store.sync()
            assert generation(image) == 1
            for number in range(50):
                store.put(f"f{number}", b"x", metadata={"sirf-size": "1"})
            assert contents(image) == {}
            store.sync()
            store.set_metadata("f1", {"sirf-size": "1"})
            store.delete("absent")
            store.sync()
    assert [one.generation for one in generations(image)] == [1, 2]
    assert sum(b"<ltfsindex" in data for data in records(image).values()) == 3


def test_work_that_was_not_synced_leaves_no_trace(image):
    before = records(build(image, {"a": b"1"}))
    with open_store(image) as store:
        with store.lock():
            store.put("b", noise(20_000))
        assert list(store.list()) == ["a"]
        with pytest.raises(Refused, match="lock"):
            store.put("b", b"2")
    assert records(image) == before


def test_description(image):
    made = format_image(image, serial="ARC001", capacity=100 << 20)
    medium = open_store(image).describe()
    assert (medium.kind, medium.label, medium.path) == ("tape", "ARC001", str(image))
    assert medium.identifier == f"urn:ltfs:ARC001:{made.uuid}"
    assert medium.space.free == medium.space.capacity == 100 << 20


def test_metadata_are_extended_attributes(image):
    build(image)
    commit(image, {"a": b"1"}, metadata={"sha256sum": "ab", "sirfName": "x", "ltfs-own": "no"})
    (entry,) = Listing(image)
    assert entry.xattrs == {"ltfs.hash.sha256sum": b"ab", "sirfName": b"x"}
    assert open_store(image).get_metadata("a") == {"sha256sum": "ab", "sirfname": "x"}


def test_the_catalog_has_a_copy_in_each_partition(image):
    open_store(f"ltfs-image:{image}").create()
    for catalog in (b"first", noise(600_000)):
        commit(image, {"object": b"1", "catalog.xml": catalog}, atomic=True)
        assert {e.name: e.partition for e in Listing(image)} == {"catalog.xml": "a", "object": "b"}
        assert contents(image)["catalog.xml"] == catalog
    assert codes(image) == set()
    for path in image.glob("0_*"):
        path.unlink()
    assert contents(image) == {"object": b"1", "catalog.xml": catalog}


def test_create_refuses_what_is_not_an_image(tmp_path):
    (tmp_path / "folder").mkdir()
    for path in (tmp_path / "folder" / "mine", tmp_path / "file"):
        path.write_bytes(b"mine")
    for name in ("folder", "file"):
        with pytest.raises(Refused, match="not an LTFS tape image"):
            open_store(f"ltfs-image:{tmp_path / name}").create()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "folder", "mine"]


def test_racing_creators_make_one_volume(image):
    def create(_):
        with open_store(f"ltfs-image:{image}") as store:
            store.create()
            return store.describe().identifier

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(create, range(6)))) == 1
    assert codes(image) == set()


def test_plain_paths_are_recognised(image, tmp_path):
    pack_image(build(image), tmp_path / "one.img")
    assert open_store(image).location == f"ltfs-image:{image}"
    assert open_store(tmp_path / "one.img").location.startswith("ltfs-image:")
    assert open_store(tmp_path).location.startswith("folder:")


def test_capacity_is_bytes_of_data_however_small_the_files(image):
    format_image(image, capacity=1 << 20)
    with open_store(image) as store, store.lock():
        stored = 0
        with pytest.raises(Full, match="another tape"):
            for stored in range(1000):
                store.put(f"f{stored}", noise(2000, stored))
        assert stored == (1 << 20) // 2000
        with pytest.raises(Full):
            store.put("stream", io.BytesIO(noise(5000)))
        store.put("catalog.xml", noise(stored * 2000), atomic=True)
        store.sync()
    assert len(contents(image)) == stored + 1
    assert open_store(image).describe().space.free == 0


def test_a_stream_that_does_not_fit_gives_its_room_back(image):
    build(image, capacity=3 << 20)
    with open_store(image) as store, store.lock():
        with pytest.raises(Full):
            store.put("big", io.BytesIO(noise(4 << 20)))
        store.put("fits", noise(3 << 20))
        store.sync()
    assert contents(image) == {"fits": noise(3 << 20)}


def test_a_foreign_image_is_measured_in_positions(image):
    build(image, capacity=1 << 20)
    (image / "data_capacity").unlink()
    with open_store(image) as store, store.lock():
        space = store.describe().space
        store.put("a", noise((space.free - space.per_object) // space.block * space.block))
        with pytest.raises(Full):
            store.put("b", noise(2 * space.block))
        store.put("catalog.xml", b"last", atomic=True)
        store.sync()
    assert space.block == 4096
    assert 150 < len(list(image.glob("1_*"))) < 2 * 260 * 0.925


def test_the_disk_limits_an_image(image, monkeypatch):
    format_image(image)
    disk = os.statvfs(image)
    small = os.statvfs_result((4096, 4096, 5000, 1000, 1000, *disk[5:]))
    monkeypatch.setattr(os, "statvfs", lambda _: small)
    with open_store(image) as store, store.lock():
        assert 3 << 20 < store.describe().space.free < 4000 << 10
        with pytest.raises(Full):
            store.put("a", noise(4000 << 10))


@pytest.mark.parametrize("harm", ["missing", "shortened", "a FIFO"])
def test_a_bad_record_damages_only_its_file(image, harm):
    build(image, {"a": noise(9000), "b": noise(9000, 1), "c": b"small"})
    record = data_records(image, "a")[1]
    if harm == "shortened":
        os.truncate(record, 100)
    else:
        record.unlink()
    if harm == "a FIFO":
        os.mkfifo(record)
    commit(image, {"d": b"later"})
    with open_store(image) as store:
        with pytest.raises(Damaged, match=f"a in .*{record.name}"):
            read(store, "a")
        assert [read(store, key) for key in "bcd"] == [noise(9000, 1), b"small", b"later"]


@pytest.mark.parametrize("how", ["locked", "protected", "packed"])
def test_read_only_volumes_are_read_and_never_written(image, tmp_path, how):
    build(image, {"a": b"1"})
    if how == "locked":
        edit_indexes(image, "unlocked", "locked")
    elif how == "protected":
        settings = image / "filedebug_tc_conf.xml"
        flag = "<emulate_readonly>true</emulate_readonly><capacity_mb>"
        settings.write_text(settings.read_text().replace("<capacity_mb>", flag))
    else:
        pack_image(image, image := tmp_path / "one.img")
    with open_store(image) as store:
        assert read(store, "a") == b"1"
        with pytest.raises(Refused, match=store.describe().read_only), store.lock():
            pass


def test_writers_take_turns_and_readers_see_whole_generations(image):
    build(image, {"catalog.xml": b"0", "twin": b"0"}, rules="size=1M/name=*.xml")

    def count_up(_):
        for _ in range(8):
            with open_store(image) as store, store.lock():
                value = b"%d" % (int(read(store, "twin")) + 1)
                store.put("catalog.xml", value, metadata={"padding": "x" * 4000})
                store.put("twin", value)
                store.sync()

    with ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(count_up, number) for number in range(3)]
        while not all(writer.done() for writer in writers):
            with Volume(image) as volume:
                seen = {b"".join(volume.stream(node)) for _, node in volume.index.root.walk()}
                assert seen == {b"%d" % (volume.index.head.generation - 2)}
                assert volume.damage == []
    assert [writer.result() for writer in writers] == [None] * 3
    assert contents(image)["twin"] == b"24"


def test_an_open_store_sees_later_commits(image):
    with open_store(build(image, {"a": b"1"})) as store:
        assert read(store, "a") == b"1"
        commit(image, {"a": b"2"})
        assert read(store, "a") == b"2"
