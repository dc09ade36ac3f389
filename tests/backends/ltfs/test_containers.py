"""Containers on tape, through the real commands."""

import os
import random
import sys
from itertools import pairwise

import pytest

import sirf_core
from sirf_ltfs.format.directory import DirectoryTape
from sirf_ltfs.tape import Listing, format_image
from tests.backends.ltfs.agreement import assert_mounts_as_we_read_it
from tests.backends.ltfs.images import (
    build,
    codes,
    contents,
    data_records,
    everything,
    generation,
    noise,
    xattrs,
)
from tests.backends.ltfs.mounts import (
    mounted,
    need_fuse,
    need_reference,
    reference_format,
    reference_mounted,
    serving,
)
from tests.support import sirf, sirf_json, sirf_lines, tree


def files(folder, count, size):
    folder.mkdir()
    for number in range(count):
        (folder / f"f{number:04}").write_bytes(noise(size, number))
    return folder


def test_the_corpus_goes_to_an_image_and_comes_back(corpus, image, tmp_path):
    sirf("add", tmp_path / "box", corpus)
    sirf("copy", tmp_path / "box", f"ltfs-image:{image}")
    before = everything(image)
    assert sirf_json("verify", image)["ok"] == 206
    sirf("get", image, "--to", tmp_path / "out")
    assert tree(tmp_path / "out" / "corpus") == tree(corpus)
    assert everything(image) == before
    placed = {entry.name for entry in Listing(image) if entry.partition == "a"}
    assert (placed, codes(image)) == ({"catalog.xml", "magic.json"}, set())


def test_damaged_records_are_reported_by_name(image, tmp_path):
    sirf("add", f"ltfs-image:{image}", files(tmp_path / "in", 4, 100_000))
    record = [data_records(image, entry["key"])[0] for entry in sirf_lines("ls", image, "in/f*")]
    record[0].write_bytes(b"x" + record[0].read_bytes()[1:])
    os.truncate(record[1], 10)
    record[2].unlink()
    report = sirf_json("verify", image, code=1)
    assert report["ok"] == 1
    assert sorted(found["name"] for found in report["findings"]) == [f"in/f000{n}" for n in "012"]


def test_an_add_is_one_generation_and_a_repeat_is_none(image, tmp_path):
    folder = files(tmp_path / "in", 30, 100)
    sirf_core.init(f"ltfs-image:{image}")
    start = generation(image)
    for _ in range(2):
        sirf_core.add(image, [folder])
        assert generation(image) == start + 1


def test_rm_says_that_it_erases_nothing(image, tmp_path):
    sirf_core.add(f"ltfs-image:{image}", [files(tmp_path / "in", 1, 100)])
    before = generation(image)
    said = sirf("rm", image, "in/f0000", "--reason", "test", "--yes").stderr
    assert "frees no space and erases nothing" in said
    assert noise(100) not in contents(image).values()
    assert noise(100) in contents(image, before).values()


def assert_holds_part_of(place, folder, tmp_path):
    assert codes(place) == set()
    sirf("get", place, "--to", tmp_path / "out")
    restored = tree(tmp_path / "out" / folder.name)
    restored = {name: kept for name, kept in restored.items() if kept[2] is not None}
    assert restored.items() < tree(folder).items()
    assert sirf_json("verify", place)["ok"] == len(restored)
    return len(restored)


@pytest.mark.parametrize("through_a_mount", [False, True])
def test_a_full_tape_ends_in_a_container_of_what_fitted(image, tmp_path, through_a_mount):
    folder = files(tmp_path / "in", 400, 8000)
    format_image(image, capacity=2 << 20)
    if through_a_mount:
        with mounted(image, tmp_path / "mnt") as mount:
            sirf("add", f"ltfs:{mount}", folder, code=4)
    else:
        sirf("add", image, folder, code=4)
    assert assert_holds_part_of(image, folder, tmp_path) > 80


def test_a_locked_tape_is_listed_verified_and_restored(mount, tmp_path):
    folder = files(tmp_path / "in", 2, 100)
    sirf("add", mount, folder)
    assert mount.ask("volumeUUID") in sirf("info", mount).stdout
    assert xattrs(mount)["user.sirfCatalogId"] == b"catalog.xml"
    os.setxattr(mount, "user.ltfs.volumeLockState", b"1")
    assert sirf_json("verify", mount)["ok"] == 2
    sirf("get", f"ltfs:{mount}", "--to", tmp_path / "out")
    assert tree(tmp_path / "out" / "in") == tree(folder)
    assert "locked" in sirf("add", mount, folder, code=2).stderr


@pytest.fixture(scope="module")
def shuffled(tmp_path_factory):
    """An image of 1,000 objects whose name order is not their tape order."""
    folder = tmp_path_factory.mktemp("shuffled")
    paths = sorted(files(folder / "in", 1000, 300).iterdir())
    random.Random(0).shuffle(paths)
    image = build(folder / "tape", rules="size=1G/name=catalog.xml:magic.json")
    for start in range(0, 1000, 250):
        sirf_core.add(image, paths[start : start + 250])
    places = {entry.name: entry.startblock for entry in Listing(image)}
    by_name = [places[entry.key] for entry in sirf_core.ls(image)]
    assert sum(first > second for first, second in pairwise(by_name)) >= 150
    return image


def assert_never_backwards(reads):
    """``reads`` holds the partition and block of every read, the catalog's being in partition 0."""
    after_catalog = reads[max(at for at, read in enumerate(reads) if read[0] == 0) + 1 :]
    assert len(after_catalog) >= 1000
    assert [pair for pair in pairwise(after_catalog) if pair[0] > pair[1]] == []


JOBS = {
    "verify": lambda place, out: sirf_core.verify(place),
    "get": lambda place, out: sirf_core.get(place, to=out),
    "copy": lambda place, out: sirf_core.copy(place, out),
}


@pytest.mark.parametrize("job", JOBS)
def test_an_image_is_never_read_backwards(shuffled, tmp_path, monkeypatch, job):
    reads, real = [], DirectoryTape.read

    def read(self, partition, block, start, size):
        reads.append((partition, block, start))
        return real(self, partition, block, start, size)

    monkeypatch.setattr(DirectoryTape, "read", read)
    assert JOBS[job](shuffled, tmp_path / "out").findings == []
    assert_never_backwards(reads)


MOUNT_THAT_LOGS_READS = """
import sys
from sirf_ltfs.format.directory import DirectoryTape
from sirf_ltfs.tape import mount_image

real, log = DirectoryTape.read, open(sys.argv[3], "w", buffering=1)
DirectoryTape.read = lambda *args: (print(*args[1:4], file=log), real(*args))[1]
mount_image(sys.argv[1], sys.argv[2], read_only=True, foreground=True)
"""


@pytest.mark.parametrize("job", ["verify", "get"])
def test_a_mounted_tape_is_never_read_backwards(shuffled, tmp_path, job):
    need_fuse()
    at, log = tmp_path / "mnt", tmp_path / "reads"
    with serving([sys.executable, "-c", MOUNT_THAT_LOGS_READS, shuffled, at, log], at):
        assert JOBS[job](f"ltfs:{at}", tmp_path / "out").findings == []
    assert_never_backwards([tuple(map(int, line.split())) for line in log.read_text().splitlines()])


@pytest.mark.parametrize("block_size", ["524288", "65536"])
def test_the_corpus_survives_killing_the_reference_after_exit_0(
    corpus, image, tmp_path, block_size
):
    reference_format(image, "-b", block_size, "-r", "size=1M/name=catalog.xml:magic.json")
    with reference_mounted(image, tmp_path / "ref") as mount:
        sirf("add", f"ltfs:{mount}", corpus)
        mount.kill()
    assert sirf_json("verify", f"ltfs-image:{image}")["ok"] == 206
    sirf("get", image, "--to", tmp_path / "out")
    assert tree(tmp_path / "out" / "corpus") == tree(corpus)


@pytest.mark.parametrize("block_size", ["524288", "65536"])
@pytest.mark.parametrize("command", ["add", "copy"])
def test_a_tape_fills_up_under_the_reference(image, tmp_path, block_size, command):
    reference_format(image, "-b", block_size, megabytes=200)
    folder = files(tmp_path / "in", 400, 70_000)
    sirf_core.add(tmp_path / "box", [folder])
    with reference_mounted(image, tmp_path / "ref") as mount:
        sirf(command, *([mount, folder] if command == "add" else [tmp_path / "box", mount]), code=4)
    assert assert_holds_part_of(image, folder, tmp_path) > 50


def test_the_reference_mounts_our_container_and_we_verify_it_there(corpus, image, tmp_path):
    need_reference()
    sirf("add", f"ltfs-image:{image}", corpus)
    assert_mounts_as_we_read_it(image, tmp_path)
    with reference_mounted(image, tmp_path / "ref", "ro") as mount:
        assert sirf_json("verify", mount)["ok"] == 206
        assert "read-only" in sirf("add", mount, corpus, code=2).stderr
