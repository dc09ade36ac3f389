"""Our images and stores against the reference implementation, where it is on PATH."""

import io
import os
import shutil
import subprocess

import pytest

from sirf_core.errors import Conflict, Full, Refused
from sirf_core.store import open_store
from sirf_ltfs.tape import (
    Listing,
    check_image,
    format_image,
    generations,
    pack_image,
    unmount_image,
)
from tests.backends.ltfs.agreement import assert_ltfsck_changes_nothing, assert_mounts_as_we_read_it
from tests.backends.ltfs.images import (
    build,
    codes,
    commit,
    contents,
    noise,
    odd_tree,
    sample,
    view,
    xattrs,
)
from tests.backends.ltfs.mounts import mounted, need_reference, reference_format, reference_mounted


@pytest.fixture(autouse=True)
def reference():
    need_reference()


@pytest.mark.parametrize("block_size", [4096, 512 << 10])
def test_it_reads_our_image_store_and_each_adds_to_the_other(image, tmp_path, block_size):
    build(image, block_size=block_size, rules="size=1M/name=*.xml")
    assert_ltfsck_changes_nothing(image)
    for turn in range(2):
        files = {f"d/{turn}-{size}": noise(size, turn) for size in (0, 1, 100, 400, 4096, 600_000)}
        commit(image, {**files, "catalog.xml": noise(9000, turn)}, metadata={"sirf-size": "1"})
    assert_mounts_as_we_read_it(image, tmp_path)
    before = contents(image)
    with reference_mounted(image, tmp_path / "ref") as mount:
        (mount / "theirs.xml").write_bytes(b"theirs")
    commit(image, {"ours": b"ours"})
    assert contents(image) == before | {"theirs.xml": b"theirs", "ours": b"ours"}
    assert codes(image) == set()
    assert_mounts_as_we_read_it(image, tmp_path)


def test_it_reads_what_cp_wrote_through_our_mount_in_both_forms(image, tmp_path):
    source = odd_tree(tmp_path / "source")
    with mounted(image, tmp_path / "mnt") as mount:
        subprocess.run(["cp", "-a", source, mount / "copy"], check=True)
        with open(mount / "patched", "w+b", buffering=0) as file:
            for number, offset in enumerate([0, 700_000, 5, 524_000, 2_000_000, 100_000]):
                os.pwrite(file.fileno(), noise(600_000 >> number, number), offset)
    assert_mounts_as_we_read_it(image, tmp_path)
    pack_image(image, tmp_path / "one.img")
    with reference_mounted(tmp_path / "one.img", tmp_path / "ref") as mount:
        assert view(mount / "copy") == view(source)


def test_it_mounts_a_tiny_image_that_is_full_of_small_files(image, tmp_path):
    build(image, capacity=1 << 20, rules="size=1M/name=*.xml")
    for turn in range(12):
        files = {f"{turn}-{number}": noise(1900, number) for number in range(40)}
        commit(image, {**files, "catalog.xml": noise(9000, turn)})
    assert_mounts_as_we_read_it(image, tmp_path)
    with reference_mounted(image, tmp_path / "ref") as mount:
        (mount / "more").write_bytes(b"more")
    assert contents(image)["more"] == b"more"


def test_it_sees_about_the_capacity_that_we_formatted(image, tmp_path):
    format_image(image, capacity=1000 << 20)
    with reference_mounted(image, tmp_path / "ref") as mount:
        assert 1000 <= int(mount.ask("mediaDataPartitionAvailableSpace")) < 1030


def test_it_mounts_what_we_repaired_and_what_a_killed_writer_left(tmp_path):
    image = sample("crashed", tmp_path)
    check_image(image, repair=True)
    with open_store(image) as store, store.lock():
        store.put("never committed", noise(20_000))
        killed = shutil.copytree(image, tmp_path / "killed")
    mended = shutil.copytree(killed, tmp_path / "mended")
    commit(mended, {})
    for one in (image, mended):
        assert_mounts_as_we_read_it(one, tmp_path)
    with reference_mounted(killed, tmp_path / "ref") as mount:
        assert sorted(os.listdir(mount)) == ["_ltfs_lostandfound", "committed.txt"]


def test_we_fill_its_image_no_further_than_it_would(image, tmp_path):
    reference_format(image, megabytes=200)
    with open_store(image) as store, store.lock():
        with pytest.raises(Full):
            for number in range(400):
                store.put(f"f{number}", noise(70_000))
        store.put("catalog.xml", noise(600_000), atomic=True)
        store.sync()
    assert 330 < len(contents(image)) <= 362
    assert_mounts_as_we_read_it(image, tmp_path)


def test_the_mounted_store_commits_once_and_places_the_catalog(image, tmp_path):
    reference_format(image, "-r", "size=1M/name=catalog.xml")
    with reference_mounted(image, tmp_path / "ref") as mount:
        for turn in range(2):
            with open_store(mount) as store, store.lock():
                store.put(f"log/{turn}", io.BytesIO(noise(700_000)), metadata={"md5sum": "00"})
                store.put("catalog.xml", b"%d" % turn, atomic=True)
                store.sync()
                assert store.stat(f"log/{turn}").position[0] == ord("b")
                assert store.get_metadata(f"log/{turn}") == {"md5sum": "00"}
        assert mount.ask("indexGeneration") == "3"
        assert xattrs(mount / "log/0") == {"user.ltfs.hash.md5sum": b"00"}
        with pytest.raises(Refused, match="another LTFS"):
            unmount_image(mount)
        with pytest.raises(Conflict, match="is mounted at"):
            commit(image, {"a": b"1"})
    assert [(e.name, e.partition) for e in Listing(image, ["catalog.xml"])] == [
        ("catalog.xml", "a")
    ]
    assert contents(image, generations(image)[1].generation)["catalog.xml"] == b"0"
