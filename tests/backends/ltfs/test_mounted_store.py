import errno
import io
import itertools
import os
import shutil
import subprocess

import pytest
import xattr

import sirf_core
from sirf_core.errors import Full, Refused, Unreachable
from sirf_core.store import open_store
from sirf_core.store.contract import StoreContract, read
from sirf_ltfs.tape import Listing
from tests.backends.ltfs.images import build, contents, noise, xattrs
from tests.backends.ltfs.mounts import mounted

METADATA = {"sha256sum": "ab" * 32, "sirfLevel": "1"}


@pytest.fixture(scope="module")
def one_mount(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mounted")
    with mounted(build(folder / "tape", block_size=65536), folder / "mnt") as mount:
        yield mount


@pytest.fixture
def tape(one_mount):
    """An empty mounted tape. Starting a mount for each test would take longer than the tests."""
    yield one_mount
    for path in one_mount.path.iterdir():
        (shutil.rmtree if path.is_dir() else os.unlink)(path)
    for name in os.listxattr(one_mount):
        os.removexattr(one_mount, name)


@pytest.fixture
def store(tape):
    with open_store(f"ltfs:{tape}") as store, store.lock():
        yield store


class TestMountedStore(StoreContract):
    @pytest.fixture
    def location(self, tape):
        return f"ltfs:{tape}"


def test_a_path_with_no_tape_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent"):
        store = open_store(f"ltfs:{path}")
        for call in (store.describe, store.create, lambda store=store: store.put("a", b"1")):
            with pytest.raises(Refused, match="no LTFS volume is mounted"):
                call()
    assert os.listdir(tmp_path) == []


def test_plain_paths_on_a_tape(tape):
    assert open_store(tape).location == f"ltfs:{tape}"
    (tape / "there").mkdir()
    for inside in ("there", "not/there"):
        with pytest.raises(Refused, match=f"inside the LTFS volume.*use ltfs:{tape}"):
            open_store(tape / inside).create()
    assert os.listdir(tape) == ["there"]


def test_each_store_reads_what_the_other_wrote(image, tmp_path):
    def write(place, key):
        with open_store(place) as store, store.lock():
            store.put(f"log/{key}", noise(9000), metadata=METADATA)
            store.put("catalog.xml", key.encode(), atomic=True)
            store.set_metadata(None, {key: "1"})
            store.sync()

    def seen(place):
        with open_store(place) as store:
            keys = sorted([*store.list("log/"), *store.list()])
            files = {
                key: (read(store, key), store.get_metadata(key)) for key in keys if key != "log/"
            }
            return files, store.get_metadata(None), store.describe().identifier

    write(build(image, rules="size=1M/name=*.xml"), "first")
    with mounted(image, tmp_path / "mnt") as mount:
        write(mount, "second")
        assert xattrs(mount / "log/first") == xattrs(mount / "log/second")
        assert seen(mount) == seen(image)
        mount.kill()
    assert seen(image)[0]["log/second"] == (noise(9000), {"sha256sum": "ab" * 32, "sirflevel": "1"})
    assert [entry.partition for entry in Listing(image)] == ["a", None, "b", "b"]


def test_one_index_for_each_sync_and_none_without_a_change(tape, store):
    before = int(tape.ask("indexGeneration"))
    for number in range(20):
        store.put(f"f{number}", b"x", metadata=METADATA, atomic=number > 17)
    store.sync()
    store.set_metadata("f1", METADATA)
    store.delete("absent")
    store.sync()
    assert int(tape.ask("indexGeneration")) == before + 1


def test_a_sync_that_writes_no_index_is_an_error(store, monkeypatch):
    store.put("a", b"1")
    monkeypatch.setattr(xattr, "setxattr", lambda *_: None)
    monkeypatch.setenv("SIRF_TIMEOUT", "0.2")
    with pytest.raises(Unreachable, match="wrote none"):
        store.sync()


def test_no_write_is_larger_than_a_block(store, monkeypatch):
    real = os.write
    monkeypatch.setattr(os, "write", lambda fd, data: (real(fd, data[:65536]), len(data))[1])
    store.put("a", noise(1 << 20))
    assert read(store, "a") == noise(1 << 20)


@pytest.mark.parametrize("where", ["write", "fsync", "nowhere"])
def test_a_full_tape_that_says_so_late_and_once(tape, store, monkeypatch, where):
    calls, real = itertools.count(), os.write

    def lose_data(fd, data):
        if (call := next(calls)) == 3 and where == "write":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(fd, data) if call < 2 else len(data)

    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    store.put("kept", b"1")
    with monkeypatch.context() as patch, pytest.raises(Full, match="another tape"):
        patch.setattr(os, "write", lose_data)
        if where == "fsync":
            patch.setattr(os, "fsync", fail)
        store.put("cut", noise(1 << 20))
    assert os.listdir(tape) == ["kept"]


def test_room_is_kept_for_the_catalog(image, tmp_path):
    with mounted(build(image, capacity=2 << 20), tmp_path / "mnt") as mount:
        with open_store(mount) as store, store.lock():
            store.put("fits", noise(1 << 20))
            for source in (noise(1 << 20), io.BytesIO(noise(1 << 20))):
                with pytest.raises(Full):
                    store.put("too much", source)
            store.put("catalog.xml", noise(20_000), atomic=True)
            store.sync()
        assert contents(image).keys() == {"fits", "catalog.xml"}


def test_a_release_that_refuses_hash_attributes(tape, store, monkeypatch):
    real = xattr.setxattr

    def old(fd, name, value):
        if name.startswith("user.ltfs.hash"):
            raise OSError(errno.EACCES, "Permission denied")
        real(fd, name, value)

    monkeypatch.setattr(xattr, "setxattr", old)
    store.put("a", b"1", metadata=METADATA)
    assert store.get_metadata("a") == {"sha256sum": "ab" * 32, "sirflevel": "1"}


def test_without_positions_a_reader_is_warned(mount, tmp_path, monkeypatch, caplog):
    real = os.getxattr

    def secretive(fd, name):
        if name.endswith("startblock"):
            raise OSError(errno.ENODATA, "No data available")
        return real(fd, name)

    monkeypatch.setattr(os, "getxattr", secretive)
    (tmp_path / "file").write_bytes(b"1")
    sirf_core.add(mount, [tmp_path / "file"])
    assert sirf_core.verify(mount).ok == 1
    assert "write order" in caplog.text


def test_what_a_killed_writer_left_is_swept(tape, store):
    (tape / ".sirf-part").mkdir()
    (tape / ".sirf-part" / "catalog.xml").write_bytes(b"half")
    assert list(store.list()) == list(store.sweep(0, remove=True)) == []
    assert [left.size for left in store.sweep(float("inf"), remove=True)] == [4]
    assert os.listdir(tape / ".sirf-part") == []


def test_a_tape_that_goes_away_never_fills_the_local_disk(mount):
    with open_store(mount) as store, store.lock():
        mount.kill()
        subprocess.run(["fusermount3", "-uz", mount], check=True)
        with pytest.raises(Unreachable, match="mount the tape again"):
            store.put("a", b"1")
    assert os.listdir(mount) == []
