"""``sirf tape mount``."""

import errno
import os
import shutil
import signal
import subprocess
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirf_core.errors import Unsupported
from sirf_ltfs.format.locks import mounts
from sirf_ltfs.mount import process
from sirf_ltfs.tape import Listing, extract_image, generations, mount_image, pack_image
from tests.backends.ltfs.images import (
    build,
    codes,
    contents,
    data_records,
    everything,
    noise,
    odd_tree,
    view,
    xattrs,
)
from tests.backends.ltfs.mounts import mounted, need_fuse
from tests.support import sirf


def error_of(call, *args):
    try:
        call(*args)
    except OSError as error:
        return error.errno
    return None


def test_cp_keeps_everything_over_a_remount(image, tmp_path):
    source = odd_tree(tmp_path / "source")
    with mounted(image, tmp_path / "mnt") as mount:
        subprocess.run(["cp", "-a", source, mount / "copy"], check=True)
    assert codes(image) == set()
    with mounted(image, tmp_path / "mnt") as mount:
        assert view(mount / "copy") == view(source)
    assert extract_image(image, tmp_path / "out").findings == []
    assert view(tmp_path / "out" / "copy") == view(source)
    assert len(generations(image)) == 2


PATHS = st.sampled_from(["a", "b", "d", "d/a", "d/d", "d/d/a"])
PLACES = st.sampled_from([0, 1, 4095, 4096, 4097]) | st.integers(0, 20_000)
STEPS = st.one_of(
    st.tuples(st.just("write"), st.sampled_from(["a", "a", "b", "d/a"]), PLACES, PLACES),
    st.tuples(st.just("write"), st.just("a"), PLACES, PLACES),
    st.tuples(st.just("truncate"), PATHS, PLACES),
    st.tuples(st.sampled_from(["mkdir", "rmdir", "unlink", "removexattr", "sync"]), PATHS),
    st.tuples(st.just("rename"), PATHS, PATHS),
    st.tuples(st.just("setxattr"), PATHS, st.binary(max_size=5)),
)


def take(root, step, number):
    verb, name, *rest = step
    path = root / name
    if verb == "write":
        fd = os.open(path, os.O_WRONLY | os.O_CREAT)
        os.pwrite(fd, noise(rest[1], number), rest[0])
        os.close(fd)
    elif verb == "rename":
        os.rename(path, root / rest[0])
    elif verb.endswith("xattr"):
        getattr(os, verb)(path, "user.k", *rest)
    elif verb != "sync":
        getattr(os, verb)(path, *rest)


def test_random_operations_agree_with_a_plain_folder(image, tmp_path):
    plain = tmp_path / "plain"
    plain.mkdir()
    with mounted(build(image, rules="size=6K/name=a"), tmp_path / "mnt") as mount:

        @settings(max_examples=80)
        @given(st.lists(STEPS, min_size=8, max_size=30))
        def agree(steps):
            case = str(len(os.listdir(plain)))
            for root in (plain, mount):
                (root / case).mkdir()
            for number, step in enumerate(steps):
                outcomes = [error_of(take, root / case, step, number) for root in (plain, mount)]
                assert outcomes[0] == outcomes[1], step
                if step[0] == "sync":
                    os.setxattr(mount, "user.ltfs.sync", b"1")
            assert view(mount / case, times=False) == view(plain / case, times=False)

        agree()
    assert extract_image(image, tmp_path / "out").findings == []
    assert view(tmp_path / "out", times=False) == view(plain, times=False)


def test_virtual_attributes_and_sync(image, tmp_path):
    with mounted(build(image, serial="ARC001", capacity=10 << 20), tmp_path / "mnt") as mount:
        (mount / "a").write_bytes(noise(3 << 20))
        (mount / "empty").touch()
        asked = ["volumeSerial", "volumeBlocksize", "partitionMap", "indexGeneration"]
        assert [*map(mount.ask, asked)] == ["ARC001", "4096", "I:a,D:b", "1"]
        assert mount.ask("mediaDataPartitionAvailableSpace") == "7"
        assert shutil.disk_usage(mount).free == 7 << 20
        assert (mount.ask("partition", "a"), mount.ask("startblock", "a")) == ("b", "7")
        assert mount.ask("volumeUUID", "a") == mount.ask("volumeUUID")
        assert error_of(mount.ask, "startblock", "empty") == errno.ENODATA
        assert xattrs(mount) == contents(image) == {}

        os.setxattr(mount, "user.ltfs.commitMessage", b"first <batch>")
        for _ in range(2):
            os.setxattr(mount, "user.ltfs.sync", b"1")
        assert mount.ask("indexGeneration") == "2"
        assert contents(image).keys() == {"a", "empty"}
    assert [one.comment for one in generations(image)] == ["", "first <batch>"]


def test_what_ltfs_refuses(mount):
    file = mount / "a"
    file.touch()
    assert error_of(os.setxattr, file, "user.ltfs.sync", b"1") == errno.EACCES
    assert error_of(os.setxattr, file, "user.LTFSmine", b"1") == errno.EACCES
    assert error_of(os.setxattr, file, "user.big", bytes(4097)) == errno.ENOSPC
    assert error_of(os.link, file, mount / "b") == errno.EPERM
    assert error_of(os.mkfifo, mount / "b") == errno.EPERM
    for name in ("\x1f", "\udcff", "\uffff"):
        assert error_of(os.mkdir, mount / name) == errno.EINVAL
        assert error_of(os.symlink, name, mount / "b") == errno.EINVAL
    assert error_of(os.mkdir, mount / ("x" * 256)) == errno.ENAMETOOLONG
    os.setxattr(file, "user.ltfs.vendor.IBM.immutable", b"1")
    assert error_of(os.unlink, file) == error_of(file.write_bytes, b"1") == errno.EACCES
    assert os.listdir(mount) == ["a"]


def test_both_spellings_of_an_accent_are_one_name(mount):
    (mount / unicodedata.normalize("NFD", "café")).write_bytes(b"1")
    assert os.listdir(mount) == ["café"]
    (mount / "café").unlink()
    assert not (mount / unicodedata.normalize("NFD", "café")).exists()


def test_a_removed_file_can_be_used_while_it_is_open(mount):
    with open(mount / "a", "w+b", buffering=0) as file:
        (mount / "a").unlink()
        file.write(b"still here")
        os.setxattr(mount, "user.ltfs.sync", b"1")
        assert os.pread(file.fileno(), 99, 0) == b"still here"


def test_a_full_image_says_so_and_stays_consistent(image, tmp_path):
    with mounted(build(image, capacity=1 << 20), tmp_path / "mnt") as mount:
        (mount / "fits").write_bytes(b"1")
        assert error_of((mount / "big").write_bytes, noise(2 << 20)) == errno.ENOSPC
    assert (contents(image)["fits"], codes(image)) == (b"1", set())


def test_locking(image, tmp_path):
    with mounted(image, tmp_path / "mnt") as mount:
        os.setxattr(mount, "user.ltfs.volumeLockState", b"1")
    with mounted(image, tmp_path / "mnt") as mount:
        assert mount.ask("volumeLockState") == "0x00000001"
        assert error_of((mount / "a").touch) == errno.EROFS
        os.setxattr(mount, "user.ltfs.volumeLockState", b"0")
        (mount / "a").touch()
        os.setxattr(mount, "user.ltfs.volumeLockState", b"2")
        assert error_of(os.setxattr, mount, "user.ltfs.volumeLockState", b"0") == errno.EROFS


def test_read_only_mounts_and_damage(image, tmp_path):
    build(image, {"a": b"old", "b": noise(5000)}, {"a": b"new"})
    pack_image(image, tmp_path / "one.img")
    data_records(image, "b")[1].unlink()
    before = everything(image)
    with mounted(image, tmp_path / "mnt", "--generation", "2") as mount:
        assert (mount / "a").read_bytes() == b"old"
        assert error_of((mount / "b").read_bytes) == errno.EIO
        assert error_of((mount / "a").unlink) == errno.EROFS
    assert everything(image) == before
    with mounted(tmp_path / "one.img", tmp_path / "mnt") as mount:
        assert (mount / "a").read_bytes() == b"new"


def test_a_killed_mount_keeps_its_last_index_and_a_stopped_one_writes_another(image, tmp_path):
    with mounted(image, tmp_path / "mnt") as mount:
        (mount / "synced").write_bytes(b"1")
        os.setxattr(mount, "user.ltfs.sync", b"1")
        (mount / "lost").write_bytes(b"2")
        mount.kill()
        assert "are lost" in sirf("tape", "unmount", mount, code=3).stderr
    with mounted(image, tmp_path / "mnt") as mount:
        (mount / "later").write_bytes(b"3")
        mount.process.send_signal(signal.SIGTERM)
        assert mount.process.wait() == 0
        assert str(mount) not in mounts()
    assert (contents(image), codes(image)) == ({"synced": b"1", "later": b"3"}, set())


@pytest.fixture
def in_background(tmp_path):
    need_fuse()
    image, at = build(tmp_path / "a, b\\c"), tmp_path / "mount point"
    yield image, at
    subprocess.run(["fusermount3", "-uz", at], capture_output=True)


def test_background_mount_second_writer_and_unmount(in_background, tmp_path):
    image, at = in_background
    sirf("tape", "mount", image, at)
    (at / "a").write_bytes(b"1")
    for command in (["mount", image, tmp_path / "second"], ["format", "--force", image]):
        assert f"is mounted at {at}" in sirf("tape", *command, code=2).stderr
    with open(at / "a"):
        assert "busy" in sirf("tape", "unmount", at, code=2).stderr
    (at / "b").write_bytes(b"2")
    sirf("tape", "unmount", at)
    assert contents(image) == {"a": b"1", "b": b"2"}
    assert "no tape image is mounted" in sirf("tape", "unmount", at, code=2).stderr


def test_readers_wait_for_the_index_after_a_plain_unmount(in_background):
    image, at = in_background
    server = mount_image(image, at)
    (at / "a").write_bytes(b"1")
    os.kill(server, signal.SIGSTOP)
    with subprocess.Popen(["sh", "-c", f"sleep 0.5; kill -CONT {server}"]):
        subprocess.run(["fusermount3", "-uz", at], check=True)
        assert [entry.name for entry in Listing(image)] == ["a"]


def test_a_mount_that_cannot_start_says_why(in_background, tmp_path):
    image, at = in_background
    assert "No such file" in sirf("tape", "mount", tmp_path / "absent", at, code=2).stderr
    assert "empty folder" in sirf("tape", "mount", image, tmp_path, code=2).stderr
    assert not at.exists()


def test_without_pyfuse3_the_extra_is_named(image, monkeypatch):
    monkeypatch.setattr(process, "find_spec", lambda _: None)
    with pytest.raises(Unsupported, match=r"pip install .\.\[fuse\]"):
        mount_image(build(image), image.with_name("mnt"))
